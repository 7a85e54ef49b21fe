"""The result folder: what it holds, and when it may be written."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from torchassim.errors import InputError

FLOW, METRICS, PICTURE, TENSORBOARD = "flow.nc", "metrics.json", "flow.png", "tensorboard"
REPORT, FORECAST, FILLED = "report.html", "forecast.nc", "filled.nc"
BESIDE_THE_FLOW = (METRICS, PICTURE, REPORT, FORECAST, FILLED)
"""The files that mean nothing once their flow.nc is replaced."""
TABLE = "table.md"
"""What an experiment writes last."""


def refuse_if_taken(folder: Path, overwrite: bool) -> None:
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


def prepare(folder: Path) -> None:
    """Make the folder, prove that it can be written, and clear the curves of an earlier run.

    An earlier flow.nc stays until the new one is whole.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        for events in (folder / TENSORBOARD).glob("events.out.tfevents.*"):
            events.unlink()
    except OSError as error:
        raise InputError(
            f"output: {folder} cannot be written ({error.strerror}). Choose another folder."
        ) from error
