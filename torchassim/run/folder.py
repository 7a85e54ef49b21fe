"""The result folder: what it holds, and when it may be written."""

import json
import os
import shlex
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from torchassim.errors import InputError

FLOW, METRICS, PICTURE, TENSORBOARD = "flow.nc", "metrics.json", "flow.png", "tensorboard"
REPORT, FORECAST, FILLED = "report.html", "forecast.nc", "filled.nc"
BESIDE_THE_FLOW = (METRICS, PICTURE, REPORT, FORECAST, FILLED)
"""The files that mean nothing once their flow.nc is replaced."""
EVENTS = "events.out.tfevents"
"""How the names of TensorBoard's files start."""
TABLE = "table.md"
"""What an experiment writes last."""
CHECKPOINT = "checkpoint"
UNFINISHED, FINISHED = f"{CHECKPOINT}/run.json", ".hydra/run.json"
"""Where a run's identity lies, until its last file is written and afterwards."""


def refuse_if_taken(folder: Path, overwrite: bool) -> None:
    if os.path.exists(folder / UNFINISHED) and not overwrite:
        raise InputError(
            f"output: {folder} holds a run that has not finished. "
            "Add resume=true to go on with it, or overwrite=true to start again."
        )
    taken = any(os.path.exists(folder / name) for name in (FLOW, TABLE))
    taken = taken or any(os.path.isfile(folder / name) for name in (REPORT, FORECAST, FILLED))
    if taken and not overwrite:
        raise InputError(
            f"output: {folder} already holds a result. "
            "Choose another folder, or add overwrite=true."
        )


def is_among(path: Path, sources: Iterable[str]) -> bool:
    """Return whether a file or folder is named by one of these paths or globs, or holds one."""
    path = path.resolve()
    for source in (Path(source).expanduser().resolve() for source in sources):
        if source.is_relative_to(path) or path.match(str(source)):
            return True
        if source == path.parent and path.suffix == ".nc":
            return True
    return False


def scheduled_as() -> str | None:
    """Return the name that a scheduler has for this job, and keeps when it starts it again."""
    names = ("SUBMITIT_LOCAL_JOB_ID", "SLURM_JOB_ID", "TORCHELASTIC_RUN_ID")
    return next((os.environ[name] for name in names if name in os.environ), None)


def is_requeued(folder: Path) -> bool:
    """Return whether a scheduler has started again the very job that this folder is of."""
    counts = ("SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT")
    again = any(os.environ.get(name, "0") != "0" for name in counts)
    if not again and "SUBMITIT_EXECUTOR" not in os.environ:
        return False
    for name in (UNFINISHED, FINISHED):
        with suppress(OSError, ValueError, KeyError):
            return bool(json.loads((folder / name).read_bytes())["scheduled_as"] == scheduled_as())
    return False


def what_is_left(folder: Path) -> str:
    """Return a sentence on a run that has been stopped."""
    if not os.path.exists(folder / UNFINISHED):
        return "No part of a flow was stored."
    return (
        "What was finished is kept. "
        f"To go on, repeat the command with resume=true output={shlex.quote(str(folder))}"
    )


def make(folder: Path) -> None:
    """Make the folder, and prove that it can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"output: {folder} cannot be written ({error.strerror}). Choose another folder."
        ) from error


def prepare(folder: Path) -> None:
    """Make it, and clear an earlier run's curves. Its flow.nc stays until the new one is whole."""
    make(folder)
    for events in (folder / TENSORBOARD).glob(f"{EVENTS}.*"):
        events.unlink()
