"""Taking a still background out of the frames before any method sees them."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchassim.fields.tiles import Tile, tiles_of
from torchassim.frames import Frames
from torchassim.motion.static_background import Still, find_still

log = logging.getLogger(__name__)

_SAMPLE = 16
"""The background is that of so many frames, from the first on."""
_TRIALS = 2


def _removed(stills: Sequence[tuple[Tile, Still]], images: Tensor) -> Tensor:
    """The background of a large frame is found tile by tile."""
    cleared = images.clone()
    for tile, still in stills:
        tile.of(cleared).sub_(still.within(tile.of(images)) * tile.weight.to(images))
    return cleared


def without_still(frames: Frames) -> Frames:
    """Return frames that load without it, and in which it is not looked for again."""
    if not frames.remove_still or len(frames) < 3:
        return frames
    correct = _removal(frames.load(0, _SAMPLE), frames.paired)
    return replace(frames, remove_still=False, correct=correct)


def without_still_in_time(arrivals: Iterable[Frames]) -> Iterator[Frames]:
    """Pass single frames on as they come. The first show the background, and the rest lose it."""
    sample: list[Tensor] = []
    correct = None
    for number, frame in enumerate(arrivals):
        if number < _SAMPLE:
            sample.append(frame.load())
        elif number == _SAMPLE:
            correct, sample = _removal(torch.cat(sample), paired=False), []
        yield frame if correct is None else replace(frame, correct=correct)


def _removal(images: Tensor, paired: bool) -> Callable[[Tensor], Tensor] | None:
    rows, columns = images.shape[-2:]
    tiles = tiles_of((rows, columns), Frames.room)
    stills = [(tile, still) for tile in tiles if (still := _still_in(tile.of(images), paired))]
    if not stills:
        return None
    area = sum(float((still.weight.cpu() * tile.weight).sum()) for tile, still in stills)
    log.info(
        "A still background is taken out of %.0f%% of the frame. remove_still=false keeps it.",
        100 * area / (rows * columns),
    )
    if not all(still.is_clean for _, still in stills):
        log.warning(
            "The tracer never uncovers that background, so a slow flow will be measured badly. "
            "If you have a picture of the empty scene, subtract it from the frames first."
        )
    return partial(_removed, stills)


def _still_in(images: Tensor, paired: bool) -> Still | None:
    seen = ~images.isnan()
    shared = (seen[:-1] & seen[1:]).sum((1, 2)).tolist()
    firsts = range(0, len(shared), 1 + paired)
    usable = [first for first in firsts if shared[first] > max(shared[n] for n in firsts) / 2]
    if not usable:
        return None
    tried = sorted({usable[(2 * n + 1) * len(usable) // (2 * _TRIALS)] for n in range(_TRIALS)})
    return find_still(images, tried)
