"""Taking a still background out of the frames before any method sees them."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchassim.frames import Frames
from torchassim.motion.still import Still, find_still

log = logging.getLogger(__name__)

_SAMPLE = 16
"""The background is that of so many frames, from the first on."""
_TRIALS = 2


def without_still(frames: Frames) -> Frames:
    if not frames.remove_still or len(frames) < 3:
        return frames
    still = _found(frames.load(0, _SAMPLE), frames.paired)
    return frames if still is None else replace(frames, correct=still.removed_from)


def without_still_in_time(arrivals: Iterable[Frames]) -> Iterator[Frames]:
    """Pass single frames on as they come. The first show the background, and the rest lose it."""
    sample: list[Tensor] = []
    still = None
    for number, frame in enumerate(arrivals):
        if number < _SAMPLE:
            sample.append(frame.load())
        elif number == _SAMPLE:
            still, sample = _found(torch.cat(sample), paired=False), []
        yield frame if still is None else replace(frame, correct=still.removed_from)


def _found(images: Tensor, paired: bool) -> Still | None:
    seen = ~images.isnan()
    shared = (seen[:-1] & seen[1:]).sum((1, 2)).tolist()
    firsts = range(0, len(shared), 1 + paired)
    usable = [first for first in firsts if shared[first] > max(shared[n] for n in firsts) / 2]
    if not usable:
        return None
    tried = sorted({usable[(2 * n + 1) * len(usable) // (2 * _TRIALS)] for n in range(_TRIALS)})
    if (still := find_still(images, tried)) is not None:
        log.info(
            "A still background is taken out of %.0f%% of the frame. remove_still=false keeps it.",
            100 * float(still.weight.mean()),
        )
        if not still.is_clean:
            log.warning(
                "The tracer never uncovers that background, so a slow flow will be measured badly. "
                "If you have a picture of the empty scene, subtract it from the frames first."
            )
    return still
