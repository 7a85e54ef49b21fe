"""Running an experiment that compares methods into its result folder."""

import logging
from pathlib import Path

from omegaconf import DictConfig

from torchassim.diagnostics.comparison import Entry, Results
from torchassim.experiments.base import Comparison
from torchassim.pipeline.stream import stream
from torchassim.report import comparison as report
from torchassim.report.progress import ProgressBar
from torchassim.run import folder as layout
from torchassim.run.job import Job
from torchassim.run.stopping import stop_if_asked

log = logging.getLogger(__name__)


def run_experiment(job: Job, experiment: Comparison, runtime: DictConfig, folder: Path) -> None:
    for frame in job.frames.singly():  # A damaged one is refused now.
        frame.load()
    with layout.held(folder), layout.restored_on_failure(folder):
        layout.store_configuration(folder, job.config, runtime)
        table = write_comparison(job, experiment, folder)
    print(f"{table}\nWrote the table and the figures to {folder}")


def write_comparison(job: Job, experiment: Comparison, folder: Path) -> str:
    """Write the scores, the figures and the table into a prepared folder. Return the table."""
    reference, columns = job.reference, experiment.columns
    tabled = job.tabled(experiment)
    pictured, runs = tabled[len(tabled) // 2], dict[str, list[Entry]]()
    for name, method in experiment.methods(job.method).items():
        for repeat in range(experiment.seeds):
            stop_if_asked()
            log.info("Running %s%s.", name, f", seed {repeat + 1}" * (experiment.seeds > 1))
            with ProgressBar(len(job.frames)) as bar:
                pieces = stream(job.foreground, method, bar, job.seeded(repeat))
                runs.setdefault(name, []).append(Entry.of(pieces, reference, columns, pictured))
    results = Results(runs, reference, columns)
    report.write_csv(results, folder / "errors.csv")
    report.draw_errors(results, folder / "errors.png")
    report.draw_vorticities(results, pictured, folder / "vorticity.png")
    if reference.vortices is not None and len(reference.vortices["id"]):
        report.draw_coordinates(results, reference.vortices, folder / "coordinates.png")
    if experiment.spectra:
        report.draw_spectra(results, pictured, folder / "spectra.png")
    table = report.markdown_table(results, tabled, experiment.published)
    if remark := experiment.remark():
        table += f"\n{job.set_up()} {remark}\n"
    (folder / layout.TABLE).write_text(table)
    return table
