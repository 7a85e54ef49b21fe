"""Whether a run starts, goes on or is already done; and the folder of its checkpoints."""

import json
import logging
import shutil
from contextlib import nullcontext, suppress
from pathlib import Path

from torchassim.errors import InputError
from torchassim.run import folder as layout
from torchassim.run.checkpoint.fingerprint import Fingerprint, differences, load_fingerprint
from torchassim.weights import write_whole

log = logging.getLogger(__name__)


def begin(folder: Path, fingerprint: Fingerprint, resume: bool, overwrite: bool) -> bool:
    """Make a folder ready for this run, and return whether it has any work left."""
    unfinished, finished = folder / layout.UNFINISHED, folder / layout.FINISHED
    if resume:
        begun, stored = unfinished.exists(), None
        with suppress(InputError) if overwrite else nullcontext():
            stored = load_fingerprint(unfinished if begun else finished)
        changes = [] if stored is None else differences(stored, fingerprint)
        if changes and not overwrite:
            raise InputError(
                f"resume: this is not the run in {folder}: {'; '.join(changes)}. "
                "Undo that, choose another output, or add overwrite=true to start again."
            )
        if stored is not None and not changes and begun:
            if (release := stored["torchassim_version"]) != fingerprint["torchassim_version"]:
                log.warning("Release %s began this run, so its later records may differ.", release)
            return True
        if stored is not None and not changes and (folder / layout.FLOW).exists():
            return False
        layout.refuse_if_taken(folder, overwrite)
    _clear(unfinished)
    unfinished.parent.mkdir(exist_ok=True)
    stored = fingerprint | {"scheduled_as": layout.scheduled_as()}
    write_whole(unfinished, json.dumps(stored).encode())
    return True


def end(folder: Path) -> None:
    """Mark the run as finished, in one step, and remove its checkpoints."""
    unfinished, finished = folder / layout.UNFINISHED, folder / layout.FINISHED
    finished.parent.mkdir(exist_ok=True)
    unfinished.replace(finished)
    _clear(unfinished)


def _clear(unfinished: Path) -> None:
    """Remove what a run has put there, and nothing else."""
    unfinished.unlink(missing_ok=True)
    for rank in unfinished.parent.glob("rank_[0-9]*"):
        shutil.rmtree(rank)
    layout.remove_if_empty(unfinished.parent)
