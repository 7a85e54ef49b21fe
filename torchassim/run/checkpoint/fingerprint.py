"""What a run's result depends on, so that it is resumed only as the same run."""

import json
import os
import zlib
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchassim.errors import InputError
from torchassim.flow import time_tensor
from torchassim.frames import Frames
from torchassim.report.wording import flattened
from torchassim.run.job import Job
from torchassim.run.overrides import defaults

FORMAT_VERSION = 1
"""Of the folder checkpoint/. A change to any method's `State` needs a new one, and a migration."""

Fingerprint = dict[str, Any]

_FREE = ("output", "overwrite", "resume", "device")
"""The keys that may change when a run is resumed."""
_IN_THE_FRAMES = ("input", "mask", "ignore")
_FILES = ("weights", "estimator_weights", "probes")
"""The keys of other files that the flow depends on. Their checksums are stored as `weights`."""
_LISTED = 4


def fingerprint_of(job: Job, ranks: int, choices: Mapping[str, str | None]) -> Fingerprint:
    """Files count by what is read from them, so they may be moved. This reads every frame."""
    config = job.settings
    config["method"].pop("prior", None)
    settings = {key: value for key, value in flattened(config).items() if key not in _FREE}
    usual = flattened(defaults("config", choices))
    at_default = [key for key, value in settings.items() if usual.get(key) == value]
    settings |= {"device": job.generator.device.type, "the number of ranks": ranks}
    frames, units = job.frames, job.frames.scene.units
    times = time_tensor(frames.times, torch.device("cpu"))
    return {
        "format_version": FORMAT_VERSION,
        "torchassim_version": version("torchassim"),
        "settings": settings,
        "at_default": at_default,
        "weights": {
            key: _checksum(Path(value).expanduser().read_bytes())
            for key, value in settings.items()
            if key.rpartition(".")[2] in _FILES and os.path.isfile(os.path.expanduser(str(value)))
        },
        "times": list(frames.times),
        "axes": _checksum(units.map_jacobian.numpy(), units.times(times).numpy(), units.seconds),
        "frames": [_frame_checksum(frames, index) for index in frames.indices],
    }


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """Return what has changed, in words."""
    was, now = old["settings"], new["settings"]
    # A key that was added since the run began makes no difference if it has its default.
    was = {key: now[key] for key in new.get("at_default", ())} | was
    changed = [key for key in was | now if was.get(key) != now.get(key)]
    moved = [key for key in changed if key in (*_IN_THE_FRAMES, *new["weights"])]
    moved = [key for key in moved if was.get(key) and now.get(key)]
    changed = [key for key in changed if key not in moved]
    if "method._target_" in changed:  # Its keys then differ as a matter of course.
        changed = [key for key in changed if not key.startswith("method.") or key.endswith("_")]
    found = [
        f"{key} is not the same file"
        for key, checksum in new["weights"].items()
        if old["weights"].get(key, checksum) != checksum
    ]
    if not changed and (difference := _input_difference(old, new)):
        changed, found = moved, [*found, difference]
    words = [
        f"{key.removesuffix('._target_')} was {_text(was.get(key))}, and is {_text(now.get(key))}"
        for key in changed
    ]
    return (words + found)[:_LISTED]


def load_fingerprint(path: Path) -> Fingerprint | None:
    try:
        fingerprint: Fingerprint = json.loads(path.read_text(encoding="utf-8-sig"))
        number = int(fingerprint["format_version"])
        if number <= FORMAT_VERSION:
            differences(fingerprint, fingerprint)  # This finds any key that is lacking.
    except FileNotFoundError:
        return None
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"resume: {path} is damaged. Start again with overwrite=true.") from error
    if number > FORMAT_VERSION:
        raise InputError(
            f"resume: {path} has format {number}, and this release reads up to {FORMAT_VERSION}. "
            "Update torchassim."
        )
    return fingerprint


def _input_difference(old: Fingerprint, new: Fingerprint) -> str | None:
    if len(old["frames"]) != len(new["frames"]):
        return f"the input had {len(old['frames'])} frames, and has {len(new['frames'])}"
    for time, was, now in zip(old["times"], old["frames"], new["frames"], strict=True):
        if was != now:
            return f"frame {time:.10g} of the input, or its mask, has changed"
    if (old["times"], old["axes"]) != (new["times"], new["axes"]):
        return "the times or the coordinates of the input have changed"
    return None


def _frame_checksum(frames: Frames, index: int) -> int:
    values = frames.source[index] if frames.vectors is None else frames.vectors(index)
    if (white := getattr(frames.scene.images, "white", None)) is not None:
        # Release 0.1.0 clipped video of limited range, and its stopped runs must still resume.
        values = values.clamp(0, white)
    # NaN has many patterns of bits.
    return _checksum(values.nan_to_num(torch.inf).numpy(force=True), values.shape)


def _checksum(*parts: Any) -> int:
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(np.ascontiguousarray(part).tobytes(), checksum)
    return checksum


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)
