"""One job of the command, from its checks to its last file."""

import json
from contextlib import ExitStack
from errno import EDQUOT, EFBIG, ENOSPC
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from torchassim.errors import InputError, require
from torchassim.io.readers.files import list_files
from torchassim.run import folder as layout
from torchassim.run.distributed import Ranks

if TYPE_CHECKING:
    from torchassim.run.job import Job


def run_job(config: DictConfig, runtime: DictConfig, folder: Path) -> dict[str, Any] | None:
    """Write a result and say so. Return its metrics, if it is a flow and this is rank 0."""
    for key in ("input", "truth"):
        if isinstance(config[key], str) and config[key]:
            list_files(config[key], key)
    ranks = Ranks.of_this_process()
    with ranks.joined():
        folder = ranks.agree(folder)  # Its default name has the time in it.
        resume = config.resume or layout.is_requeued(folder)
        layout.refuse_if_taken(folder, config.overwrite or (resume and "experiment" not in config))
        job = _checked_job(config, ranks)
        try:
            if job.experiment is not None:
                _compare(job, runtime, folder)
                return None
            return _estimate(job, runtime, folder, resume, ranks)
        except OSError as error:
            if error.errno not in (ENOSPC, EDQUOT, EFBIG):
                raise
            raise InputError(
                f"output: {folder} is full ({error.strerror}). {layout.what_is_left(folder)}"
            ) from error


def _checked_job(config: DictConfig, ranks: Ranks) -> "Job":
    # The imports are late, so that --help and errors do not wait for libraries they do not need.
    from torchassim.io.writers.export import chosen_formats, require_exportable
    from torchassim.run.job import Job

    formats = chosen_formats(config.export)
    job = Job.from_config(config, ranks.device(config.device))
    if job.experiment is not None:
        require(not formats, "export", formats, "left out of an experiment, which writes no flow")
        if ranks.count > 1:
            raise InputError("An experiment runs in one process. Start it without torchrun.")
    require_exportable(formats, job.frames.scene)
    return job


def _compare(job: "Job", runtime: DictConfig, folder: Path) -> None:
    from torchassim.run.experiment import write_comparison

    assert job.experiment is not None
    for frame in job.frames.singly():  # A damaged one is refused now.
        frame.load()
    with layout.held(folder), layout.restored_on_failure(folder):
        layout.store_configuration(folder, job.config, runtime)
        table = write_comparison(job, job.experiment, folder)
    print(f"{table}\nWrote the table and the figures to {folder}")


def _estimate(
    job: "Job", runtime: DictConfig, folder: Path, resume: bool, ranks: Ranks
) -> dict[str, Any] | None:
    from torchassim.run.checkpoint import resume as resuming
    from torchassim.run.checkpoint.fingerprint import fingerprint_of

    with ExitStack() as stack:
        work = False
        if ranks.rank == 0:
            fingerprint = fingerprint_of(job, ranks.count, runtime.runtime.choices)
            stack.enter_context(layout.held(folder))
            work = resuming.begin(folder, fingerprint, resume, job.config.overwrite)
        if not ranks.agree(work):
            return None if ranks.rank else _finished_metrics(folder)
        from torchassim.run.results import write_results, write_share

        if ranks.rank:
            write_share(job, folder, ranks)
            return None
        with layout.restored_on_failure(folder):
            layout.store_configuration(folder, job.config, runtime)
            metrics = write_results(job, folder, _method_name(job, runtime), ranks)
        resuming.end(folder)
    _print_summary(metrics, folder)
    return metrics


def _method_name(job: "Job", runtime: DictConfig) -> str:
    from torchassim.methods.variational.four_d_var_motion import FourDVarMotion

    if type(job.method) is FourDVarMotion:  # The default method may have handed over to it.
        return "4dvar_motion"
    return runtime.runtime.choices.get("method") or type(job.method).__name__


def _finished_metrics(folder: Path) -> dict[str, Any] | None:
    print(f"{folder} already holds the whole result of this run.")
    try:
        return dict(json.loads((folder / layout.METRICS).read_text()))
    except (OSError, ValueError):
        return None


def _print_summary(metrics: dict[str, Any], folder: Path) -> None:
    from torchassim.report.wording import verdict_lines

    if metrics.get("error") is not None:
        print("RMS error against the truth, in pixels per frame:")
        bars = f"  (error bars: {metrics['spread']:.4f})" if "spread" in metrics else ""
        print(f"  {metrics['method']:14}{metrics['error']:.4f}{bars}")
        if "horn_schunck_error" in metrics:
            print(f"  {'horn_schunck':14}{metrics['horn_schunck_error']:.4f}")
    see = f" See {folder / layout.REPORT}" if (folder / layout.REPORT).is_file() else ""
    print(f"Wrote {folder / layout.FLOW} in {metrics['seconds']:.0f} s.{see}")
    if metrics.get("verdict"):
        print(*verdict_lines(metrics["verdict"]), sep="\n")
