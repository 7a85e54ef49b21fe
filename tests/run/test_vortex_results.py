"""What the command writes for the methods that find vortices."""

import csv

import numpy as np
import pytest
import torch
import xarray
from hydra import compose, initialize_config_module
from jobs import run_into
from PIL import Image
from scenes import three_vortices

from torchassim import InputError
from torchassim.diagnostics.scores import reconstruction_error
from torchassim.run.experiment import write_comparison
from torchassim.run.job import Job
from torchassim.run.results import write_results


def job(*overrides):
    with initialize_config_module("torchassim.configs", version_base="1.3"):
        return Job.from_config(compose("config", list(overrides)))


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_the_table_is_written_beside_the_flow_and_goes_with_it(tmp_path):
    film, source = three_vortices(3, noise=5), f"input={tmp_path}/frames.npy"
    np.save(tmp_path / "frames.npy", film.images)
    run_into(tmp_path, source, "method.between=1", "dt=0.5", method="pf")
    table, flow = rows(tmp_path / "vortices.csv"), xarray.load_dataset(tmp_path / "flow.nc")
    assert [float(row["time"]) for row in table[::3]] == flow.time.values.tolist()
    assert flow.time.values.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert [float(row["circulation"]) for row in table[:3]] == pytest.approx([520, 440, -340], 0.05)
    assert all(
        float(row[f"{n}_std"]) > 0 for row in table for n in ("x", "y", "circulation", "radius")
    )
    assert rows(tmp_path / "sources.csv") == []
    assert Image.open(tmp_path / "flow.png").width > 1000

    (tmp_path / "sources.csv").write_text("the user's own\n")
    run_into(tmp_path, source)
    assert [path.name for path in tmp_path.glob("*.csv*")] == ["sources.csv"]


def test_a_vortex_on_a_map_has_degrees_and_square_metres_per_second(tmp_path):
    film = three_vortices(2, noise=3)
    latitude, longitude = 0.475 - 0.01 * np.arange(96), 30 + 0.01 * np.arange(96)
    coordinates = {
        "time": np.array(["2020-01-01T00", "2020-01-01T01"], "datetime64[ns]"),
        "lat": ("lat", latitude[::-1], {"units": "degrees_north"}),
        "lon": ("lon", longitude, {"units": "degrees_east"}),
    }
    data = xarray.Dataset({"sst": (("time", "lat", "lon"), film.images[:, ::-1])}, coordinates)
    data.to_netcdf(tmp_path / "sea.nc")
    write_results(job(f"input={tmp_path}/sea.nc", "method=vortex_fit"), tmp_path, "vortex_fit")
    found, pixel = {k: float(v) for k, v in rows(tmp_path / "vortices.csv")[0].items()}, 1112
    assert (found["x"], found["y"]) == pytest.approx((30.66, 0.135), abs=0.004)
    assert found["radius"] == pytest.approx(11 * pixel, rel=0.05)
    assert found["circulation"] == pytest.approx(-260 * pixel**2 / 3600, rel=0.05)


def errors_of(folder, column, *overrides):
    small = job(*overrides, "method.samples=100", "simulation.height=80", "simulation.width=80")
    write_comparison(small, small.experiment, folder)
    assert all((folder / name).is_file() for name in ("errors.png", "vorticity.png", "table.md"))
    errors = {}
    for row in rows(folder / "errors.csv"):
        errors.setdefault(row["method"], []).append(float(row[column]))
    return {name: np.array(values) for name, values in errors.items()}


def test_the_five_vortices_are_followed_by_each_continuous_form(tmp_path):
    size = ["simulation.frames=3", "simulation.vortices=3", "simulation.speed=2"]
    errors = errors_of(
        tmp_path, "centre error", "experiment=cuzol_five_vortices", "experiment.seeds=2", *size
    )
    assert len(errors) == 6
    assert errors["guided, continuous"].max() < 0.3
    assert errors["bootstrap, 3 directions"].max() < 0.8
    assert "2 seeds" in (tmp_path / "table.md").read_text()
    assert (tmp_path / "coordinates.png").is_file()


@pytest.mark.parametrize(
    ("name", "column"),
    [("cuzol_turbulence", "vorticity error"), ("cuzol_reconstruction", "reconstruction error")],
)
def test_the_filter_ends_better_than_the_free_run(tmp_path, name, column):
    size = ["simulation.frames=7", "method.vortices=6", "method.sources=0"]
    errors = errors_of(tmp_path, column, f"experiment={name}", *size)
    assert (errors["particle filter"][3:] < errors["free run"][3:]).all()


def test_an_experiment_that_needs_true_vortices_refuses_other_flows():
    with pytest.raises(InputError, match="true vortices"):
        job("experiment=cuzol_five_vortices", "simulation.flow=source", "simulation.frames=2")


def test_the_reconstruction_error_leaves_out_what_was_not_seen():
    images = torch.arange(20.0).expand(2, 12, 20).clone()
    images[1, 4:6] = torch.nan
    displacement = torch.tensor([2.0, 0.0])[:, None, None].expand(2, 12, 20)
    assert reconstruction_error(images, displacement) == pytest.approx(2, abs=1e-4)
