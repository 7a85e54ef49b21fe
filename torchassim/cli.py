"""The commands `torchassim` and `torchassim-train`."""

import logging
import os
import re
import sys
from collections.abc import Callable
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
from torchassim.run.keys import refuse_misspelt, unknown_key
from torchassim.run.overrides import quote_paths

# The folder configs/ is installed as this package.
_CONFIGS = "pkg://torchassim.configs"
_FAULTS = (InputError, HydraException, OmegaConfBaseException, OSError)


def main() -> None:
    _command("config", _run, "interrupted before the result was whole.")


def train() -> None:
    _command("train", _train, "interrupted. The same command goes on with resume=true.")


def _command(name: str, run: Callable[[DictConfig, Path], None], interrupted: str) -> None:
    """A fault of the input ends it with one message and status 1."""

    def task(config: DictConfig) -> None:
        sweep = HydraConfig.get().mode == RunMode.MULTIRUN
        try:
            run(config, _folder(config, sweep))
        except _FAULTS as error:
            if sweep:
                raise  # Hydra runs the other jobs, and then says which one failed.
            _exit_with(error, name)

    sys.argv[1:] = quote_paths(sys.argv[1:], lists=name == "train")
    if any("._target_=" in argument for argument in sys.argv[1:]):
        sys.path.append(os.getcwd())  # The user's module may lie here.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and prints nothing of its own.
    logger = logging.getLogger("torchassim")
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    logger.setLevel(logging.INFO)
    try:
        hydra.main(_CONFIGS, name, version_base="1.3")(task)()
    except _FAULTS as error:
        _exit_with(error, name)
    except KeyboardInterrupt:
        print(f"torchassim: {interrupted}", file=sys.stderr)
        sys.exit(130)


def _folder(config: DictConfig, sweep: bool) -> Path:
    require(
        isinstance(config.output, str) and config.output != "", "output", config.output, "a path"
    )
    require_boolean("overwrite", config.overwrite)
    return Path(HydraConfig.get().runtime.output_dir if sweep else config.output).expanduser()


def _train(config: DictConfig, folder: Path) -> None:
    from torchassim.run.training import PRIOR, train_into

    error = train_into(folder, config)
    print(f"On the held-out runs, the error is {error:.1%} of the Gaussian prior's.")
    print(f"Wrote {folder / PRIOR}. Give it as prior.weights, with prior=learned.")


def _run(config: DictConfig, folder: Path) -> None:
    runtime = HydraConfig.get()
    refuse_misspelt(runtime.overrides.task)
    layout.refuse_if_taken(folder, config.overwrite)

    # The imports are late, so that --help and errors do not wait for libraries they do not need.
    from torchassim.io.export import chosen_formats, require_exportable
    from torchassim.io.scene import scene_of
    from torchassim.run.job import Job

    formats = chosen_formats(config.export)
    job = Job.from_config(config)
    flowless = bool(formats) and job.experiment is not None
    require(not flowless, "export", formats, "left out of an experiment, which writes no flow")
    require_exportable(formats, scene_of(job.frames))
    layout.prepare(folder)
    from torchassim.run.comparison import write_comparison
    from torchassim.run.results import write_results

    # Hydra would write these before any check, over those of a result that is then refused.
    (folder / ".hydra").mkdir(exist_ok=True)
    for name, part in (
        ("config", config),
        ("hydra", runtime),
        ("overrides", runtime.overrides.task),
    ):
        OmegaConf.save(part, folder / ".hydra" / f"{name}.yaml")
    if job.experiment is not None:
        table = write_comparison(job, job.experiment, folder)
        print(f"{table}\nWrote the table and the figures to {folder}")
    else:
        name = runtime.runtime.choices["method"] if job.frames.vectors is None else "4dvar_motion"
        _print_summary(write_results(job, folder, name), folder)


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


def _exit_with(error: BaseException, config_name: str) -> NoReturn:
    sys.exit(f"torchassim: error: {_explain(error, config_name)}")


def _explain(error: BaseException, config_name: str) -> str:
    """Return the message for an error, without the layers that Hydra wraps around it."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, InputError):
            return str(cause)
        cause = cause.__cause__
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        choices = ", ".join(error.options)
        return f"{group}={name} is not known. {nearest(name, error.options)}Choose from {choices}."
    if isinstance(error, OverrideParseException):
        return f"'{error.override}' is not of the form KEY=VALUE, such as input=frames/."
    lines = str(error).strip().splitlines()
    if target := re.match(r"Error locating target '(.*?)'", lines[0]):
        cause = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        return f"_target_={target[1]} cannot be imported: {cause}."
    if unknown := re.match(r"Could not override '(.*?)'", lines[0]):
        return unknown_key(unknown[1], sys.argv[1:], config_name)
    return " ".join(lines)
