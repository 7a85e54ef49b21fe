"""Whether a run starts, goes on or is already done; and the folder of its checkpoints."""

import json
import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchassim.errors import InputError
from torchassim.run import folder as layout
from torchassim.run.checkpoint.fingerprint import Identity, differences, load_identity
from torchassim.weights import write_whole

log = logging.getLogger(__name__)


def begin(folder: Path, identity: Identity, resume: bool, overwrite: bool) -> bool:
    """Make a folder ready for this run, and return whether it has any work left."""
    unfinished, finished = folder / layout.UNFINISHED, folder / layout.FINISHED
    if resume:
        begun = unfinished.exists()
        stored = _stored(unfinished if begun else finished, overwrite)
        changes = [] if stored is None else differences(stored, identity)
        if changes and not overwrite:
            raise InputError(
                f"resume: this is not the run in {folder}: {'; '.join(changes)}. "
                "Undo that, choose another output, or add overwrite=true to start again."
            )
        if stored is not None and not changes and begun:
            if (release := stored["torchassim_version"]) != identity["torchassim_version"]:
                log.warning("Release %s began this run, so its later records may differ.", release)
            layout.prepare(folder)
            return True
        if stored is not None and not changes and (folder / layout.FLOW).exists():
            return False
        layout.refuse_if_taken(folder, overwrite)
    layout.prepare(folder)
    _clear(unfinished)
    unfinished.parent.mkdir(exist_ok=True)
    write_whole(unfinished, json.dumps(identity | {"scheduled_as": layout.scheduled_as()}).encode())
    return True


def end(folder: Path) -> None:
    """Mark the run as finished, in one step, and remove its checkpoints."""
    unfinished, finished = folder / layout.UNFINISHED, folder / layout.FINISHED
    finished.parent.mkdir(exist_ok=True)
    unfinished.replace(finished)
    _clear(unfinished)


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Refuse a second run into a folder while one is at work in it."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems have no locks.
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"output: another run is writing to {folder}. Stop it, or choose another."
                ) from None
        yield
    finally:
        os.close(handle)


def _stored(path: Path, dispensable: bool) -> Identity | None:
    try:
        return load_identity(path)
    except InputError:
        if dispensable:
            return None
        raise


def _clear(unfinished: Path) -> None:
    """Remove what a run has put there, and nothing else."""
    unfinished.unlink(missing_ok=True)
    for rank in unfinished.parent.glob("rank_[0-9]*"):
        shutil.rmtree(rank)
    with suppress(OSError):
        unfinished.parent.rmdir()
