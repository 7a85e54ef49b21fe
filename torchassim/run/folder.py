"""The result folder: what it holds, and when it may be written."""

import json
import os
import shlex
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from torchassim.errors import InputError

FLOW, METRICS, PICTURE, TENSORBOARD = "flow.nc", "metrics.json", "flow.png", "tensorboard"
REPORT, FORECAST, FILLED = "report.html", "forecast.nc", "filled.nc"
BESIDE_THE_FLOW = (METRICS, PICTURE, REPORT, FORECAST, FILLED)
"""The files that mean nothing once their flow.nc is replaced."""
PRIOR, TRAINING = "prior.pt", "checkpoint.pt"
"""The result of a training, and its checkpoint."""
EVENTS = "events.out.tfevents"
"""How the names of TensorBoard's files start."""
TABLE = "table.md"
"""What an experiment writes last."""
CHECKPOINT, HYDRA = "checkpoint", ".hydra"
UNFINISHED, FINISHED = f"{CHECKPOINT}/run.json", f"{HYDRA}/run.json"
"""Where a run's fingerprint lies, until its last file is written and afterwards."""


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


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Make the folder, and refuse any other run in it. A new one that stays empty is removed."""
    new = [path for path in (folder, *folder.parents) if not os.path.exists(path)]
    try:
        _make(folder)
        with _locked(folder):
            yield
    finally:
        remove_if_empty(*new)


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"output: {folder} cannot be written ({error.strerror}). Choose another folder."
        ) from error


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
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


def store_configuration(folder: Path, config: DictConfig, runtime: DictConfig) -> None:
    """Hydra would write these before any check, over those of a result that is then refused."""
    (folder / HYDRA).mkdir(exist_ok=True)
    parts = {"config": config, "hydra": runtime, "overrides": runtime.overrides.task}
    for name, part in parts.items():
        OmegaConf.save(part, folder / HYDRA / f"{name}.yaml")


@contextmanager
def restored_on_failure(folder: Path) -> Iterator[None]:
    """Put the folder back as it was, if the run fails before it has stored any of its flow."""
    configuration = {path: path.read_bytes() for path in (folder / HYDRA).glob("*.yaml")}
    older = event_files(folder)
    try:
        yield
    except Exception:
        if not any((folder / CHECKPOINT).glob("rank_*/piece_*")):
            written = [*(folder / HYDRA).glob("*.yaml"), *event_files(folder), folder / UNFINISHED]
            with suppress(OSError):  # The first error is the one to report.
                for path in set(written) - set(older):
                    path.unlink(missing_ok=True)
                for path, content in configuration.items():
                    path.write_bytes(content)
            inner = (folder / name for name in (CHECKPOINT, HYDRA, TENSORBOARD))
            remove_if_empty(*(folder / CHECKPOINT).glob("rank_*"), *inner)
        raise


def event_files(folder: Path) -> list[Path]:
    return list((folder / TENSORBOARD).glob(f"{EVENTS}.*"))


def remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
