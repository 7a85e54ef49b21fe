"""The commands `torchassim` and `torchassim-train`."""

import logging
import os
import re
import signal
import sys
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchassim.errors import InputError, nearest, require, require_boolean
from torchassim.run import folder as layout
from torchassim.run.command import run_job
from torchassim.run.distributed import RankLost, Ranks
from torchassim.run.overrides import quote_paths, refuse_misspelt, unknown_key
from torchassim.run.repeat import with_stored_run
from torchassim.run.stopping import Terminated, preemptible, stoppable
from torchassim.run.sweep import DONE, SweepStart, report_job, sum_up

log = logging.getLogger(__name__)

# The folder configs/ is installed as this package.
_CONFIGS = "pkg://torchassim.configs"
_FAULTS = (InputError, HydraException, OmegaConfBaseException, OSError)
_EXTRAS: dict[str | None, str] = {
    "hydra/launcher/joblib": "joblib",
    "hydra/launcher/submitit_local": "slurm",
    "hydra/launcher/submitit_slurm": "slurm",
}


def main() -> None:
    _command("config")


def train() -> None:
    _command("train")


def _command(name: str) -> None:
    """Run the configuration of this name. Bad input ends it with one message and status 1."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and prints nothing of its own.
    SweepStart.folder = None

    def task(config: DictConfig) -> None:
        _task(name, config)

    try:
        with stoppable():
            sys.argv[1:] = with_stored_run(quote_paths(sys.argv[1:], name == "train"), name)
            hydra.main(_CONFIGS, name, version_base="1.3")(task)()
    except KeyboardInterrupt as stop:
        _sum_up()
        _exit_stopped(stop, "Repeat the command with resume=true." * bool(SweepStart.folder))
    except _FAULTS as error:
        _sum_up()
        _exit_with(_explain(error, name))
    except Exception as error:
        if not _sum_up():
            raise
        _exit_with(f"a job was killed ({type(error).__name__}). Repeat with resume=true.")
    if failed := _sum_up():
        _exit_with(f"{failed} of the jobs failed.")


def _task(name: str, config: DictConfig) -> None:
    """A launcher may call this in another process, or on another machine."""
    runtime, logger = HydraConfig.get(), logging.getLogger("torchassim")
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    logger.setLevel(logging.WARNING if Ranks.of_this_process().rank else logging.INFO)
    if re.search(r"_target_: (?!torchassim\.)", OmegaConf.to_yaml(config)):
        sys.path.append(os.getcwd())  # The user's module may lie here.
    if runtime.mode == RunMode.MULTIRUN:
        _job_of_sweep(name, config, runtime)
        return
    folder = Path()
    try:
        _run(name, config, runtime, folder := _folder(config, config.output))
    except RankLost as error:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # torchrun's would cut off the message.
        _exit_with(f"{error} {layout.what_is_left(folder)}")
    except _FAULTS as error:
        _exit_with(_explain(error, name))
    except KeyboardInterrupt as stop:
        training = "The same command goes on with resume=true."
        _exit_stopped(stop, training if name == "train" else layout.what_is_left(folder))


def _job_of_sweep(name: str, config: DictConfig, runtime: Any) -> None:
    """Whatever goes wrong becomes the job's row in the table, and the other jobs go on."""
    if Ranks.of_this_process().count > 1:
        _exit_with("--multirun starts its own processes. Start it without torchrun.")
    report_job(runtime, "unfinished", message="It was stopped, or is still running.")
    try:
        with preemptible():
            metrics = _run(name, config, runtime, _folder(config, runtime.runtime.output_dir))
    except Exception as error:
        expected = isinstance(error, _FAULTS)
        message = _explain(error, name) if expected else f"{type(error).__name__}: {error}"
        log.error("Job %s failed: %s", runtime.job.num, message, exc_info=not expected)
        report_job(runtime, "failed", message=message)
    else:
        report_job(runtime, DONE, metrics)


def _sum_up() -> int:
    """Print the table of a sweep, if this is one, and return how many jobs are not done."""
    table, failed = ("", 0) if SweepStart.folder is None else sum_up(SweepStart.folder)
    if table:
        print(table)
    return failed


def _folder(config: DictConfig, path: str) -> Path:
    output = config.output
    require(isinstance(output, str) and output != "", "output", output, "a path")
    return Path(path).expanduser()


def _run(name: str, config: DictConfig, runtime: Any, folder: Path) -> dict[str, Any] | None:
    refuse_misspelt(runtime.overrides.task, name)
    for key in ("overwrite", "resume"):
        require_boolean(key, config[key])
    if name == "config":
        return run_job(config, runtime, folder)
    from torchassim.training.command import run_training

    return run_training(config, runtime, folder)


def _speaker() -> str:
    ranks = Ranks.of_this_process()
    return "torchassim" + f", rank {ranks.rank}" * (ranks.count > 1)


def _exit_with(message: str) -> NoReturn:
    sys.exit(f"{_speaker()}: error: {message}")


def _exit_stopped(stop: KeyboardInterrupt, left: str) -> NoReturn:
    cause = "stopped" if isinstance(stop, Terminated) else "interrupted"
    if isinstance(stop, Terminated) and Ranks.of_this_process().count > 1:
        cause += ", as another rank has died or the job was cancelled"
    print(f"{_speaker()}: {cause}. {left}".rstrip(), file=sys.stderr)
    sys.exit(128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT))


def _explain(error: BaseException, config_name: str) -> str:
    """Return the message for an error, without the layers that Hydra wraps around it."""
    cause = error
    while cause.__cause__ is not None and not isinstance(cause, InputError):
        cause = cause.__cause__
    if isinstance(cause, InputError):
        return str(cause)
    if isinstance(error, MissingConfigException) and (extra := _EXTRAS.get(error.missing_cfg_file)):
        return f"This launcher is not installed. In the checkout, run: pip install '.[{extra}]'"
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        choices = ", ".join(error.options)
        return f"{group}={name} is not known. {nearest(name, error.options)}Choose from {choices}."
    if isinstance(error, OverrideParseException):
        return f"'{error.override}' is not of the form KEY=VALUE, such as input=frames/."
    lines = str(error).strip().splitlines()
    if target := re.match(r"Error locating target '(.*?)'", lines[0]):
        reason = re.sub(r".*\.(\w+)'; '(.*)' is not a package", r"\2 has no \1", str(cause))
        return f"_target_={target[1]} cannot be imported: {reason}."
    if target := re.match(r"Error in call to target '(.*?)'", lines[0]):
        return f"_target_={target[1]} cannot be made: {type(cause).__name__}: {cause}"
    if unknown := re.match(r"Could not override '(.*?)'", lines[0]):
        return unknown_key(unknown[1], sys.argv[1:], config_name)
    return " ".join(lines)
