"""The result folder: what it holds, and when it may be written."""

import os
import tempfile
from pathlib import Path

from torchassim.errors import InputError

FLOW, METRICS, PICTURE, TENSORBOARD = "flow.nc", "metrics.json", "flow.png", "tensorboard"
TABLE = "table.md"
"""What an experiment writes last."""


def refuse_if_taken(folder: Path, overwrite: bool) -> None:
    if not overwrite and any(os.path.exists(folder / name) for name in (FLOW, TABLE)):
        raise InputError(
            f"output: {folder} already holds a result. "
            "Choose another folder, or add overwrite=true."
        )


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
