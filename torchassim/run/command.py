"""One job of the command, from its checks to its last file."""

from errno import EDQUOT, EFBIG, ENOSPC
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchassim.errors import InputError
from torchassim.io.readers.files import list_files
from torchassim.run import folder as layout
from torchassim.run.distributed import Ranks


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
        if "experiment" in config and ranks.count > 1:
            raise InputError("An experiment runs in one process. Start it without torchrun.")
        # The imports are late, so that --help and errors do not wait for PyTorch and the reports.
        from torchassim.run.job import Job

        job = Job.from_config(config, ranks.device(config.device))
        from torchassim.run import experiment, results

        try:
            if job.experiment is None:
                return results.run_method(job, runtime, folder, resume, ranks)
            experiment.run_experiment(job, job.experiment, runtime, folder)
            return None
        except OSError as error:
            if error.errno not in (ENOSPC, EDQUOT, EFBIG):
                raise
            raise InputError(
                f"output: {folder} is full ({error.strerror}). {layout.what_is_left(folder)}"
            ) from error
