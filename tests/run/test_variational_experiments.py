import csv

from jobs import configured
from PIL import Image

from torchassim.run.experiment import write_comparison
from torchassim.run.job import Job


def compared(folder, experiment, column, side, *arguments):
    """Return the table, and each method's score at frame 2."""
    size = f"simulation.height={side}", f"simulation.width={side}"
    job = Job.from_config(configured(f"experiment={experiment}", *size, *arguments))
    table = write_comparison(job, job.experiment, folder)
    with (folder / "errors.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["frame"] == "2"]
    return table, {row["method"]: float(row[column]) for row in rows}


def test_smoothing_lowers_the_error_and_draws_the_spectra(tmp_path):
    _, errors = compared(
        tmp_path, "papadakis_smoothing", "velocity error", 64, "simulation.frames=6"
    )
    assert max(errors["4D-Var, spectral"], errors["4D-Var, central"]) < errors["input"]
    assert Image.open(tmp_path / "spectra.png").width > 1000


def test_the_twin_is_printed_beside_the_paper_with_its_set_up(tmp_path):
    lighter = "simulation.speed=1", "experiment.noise=0.05", "method.inner_loops=10"
    table, errors = compared(tmp_path, "herlin_twin", "mean angular error", 48, *lighter)
    assert errors["pseudo-image, clean"] < errors["Horn-Schunck, clean"] / 3
    assert errors["pseudo-image, clean"] < errors["pseudo-image, noisy"]
    assert "| paper: pseudo-image, noisy | 3.32 | 5 | 0.04 |" in table
    assert "5 frames of 48x48 pixels" in table
