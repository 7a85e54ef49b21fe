"""Running an experiment that compares methods into its result folder."""

import logging
from pathlib import Path

from torchassim.analysis.comparison import Entry
from torchassim.report.comparison import draw_errors, draw_vorticities, markdown_table, write_csv
from torchassim.report.progress import ProgressBar
from torchassim.run import folder as layout
from torchassim.run.api import stream
from torchassim.run.job import Job

log = logging.getLogger(__name__)


def write_comparison(job: Job, folder: Path) -> str:
    """Write the scores, the figures and the table into a prepared folder. Return the table."""
    pictured, entries = job.tabled[len(job.tabled) // 2], {}
    for name, method in job.compared.items():
        log.info("Running %s.", name)
        with ProgressBar(len(job.frames)) as bar:
            pieces = stream(job.frames, method, bar, job.generator.clone_state())
            entries[name] = Entry.of(pieces, job.truth, pictured)
    write_csv(entries, folder / "errors.csv")
    draw_errors(entries, folder / "errors.png")
    draw_vorticities(entries, job.truth[pictured], pictured, folder / "vorticity.png")
    table = markdown_table(entries, job.tabled)
    (folder / layout.TABLE).write_text(table)
    return table
