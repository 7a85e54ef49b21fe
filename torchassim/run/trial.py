"""Trying a method on pixels that it has not seen."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.analysis.paths import Moment
from torchassim.analysis.residuals import Residuals, residuals
from torchassim.fields.local_mean import local_mean
from torchassim.fields.resize import erode, fill
from torchassim.flow import concatenate
from torchassim.frames import Frames
from torchassim.methods.base import Method, Observer
from torchassim.run.stretches import estimate

_SIDE, _FRAMES = 192, 3
_PATCH, _PERIOD = 8, 22
"""Squares of so many pixels a side are hidden, one in each square of so many."""


def left_out_residuals(
    frames: Frames, first: int, method: Method, generator: torch.Generator
) -> Residuals | None:
    """Run on a part of the frames from `first` on, and score patches hidden from the second."""
    part = frames.part(first, first + (2 if frames.paired else _FRAMES))
    images = part.load()
    rows, columns = _busiest(images[:2])
    images, fluid = images[:, rows, columns], frames.fluid[rows, columns]
    down, across = (
        (torch.arange(side, device=fluid.device) - _PERIOD // 3) % _PERIOD < _PATCH
        for side in fluid.shape
    )
    hidden, shown = down[:, None] & across, images.clone()
    shown[1] = images[1].masked_fill(hidden, torch.nan)
    trial = Frames(shown, range(len(part)), part.times, fluid, step=part.step, paired=part.paired)
    with _quietly():
        flow = concatenate(list(estimate(trial, method, Observer(), generator)))
    moments = []
    for time, image in zip(part.times[:2], images, strict=False):
        velocity = flow.velocity[(flow.time - time).abs().argmin()]
        moments.append(Moment(time, image.to(velocity.dtype), fill(velocity)))
    # The score blurs a little, so the rim of a patch is not left out for certain.
    return residuals(moments[0], moments[1], erode(hidden, 1))


def _busiest(pair: Tensor) -> tuple[slice, slice]:
    """Return the part in which the detail of most pixels changes."""
    pair = (pair - pair.nanmean()).float()
    change = pair[1] - pair[0]
    detail = (local_mean(change, 1.0) - local_mean(change, 4.0)).abs() * change.isfinite()
    showing = detail.minimum(2 * detail.mean())  # One bright spot must not decide.
    height, width = (min(side, _SIDE) for side in detail.shape)
    stride = _SIDE // 6
    amounts = F.avg_pool2d(showing[None], (height, width), stride)[0]
    top, left = (stride * place for place in divmod(int(amounts.argmax()), amounts.shape[1]))
    return slice(top, top + height), slice(left, left + width)


@contextmanager
def _quietly() -> Iterator[None]:
    """A trial's warnings would pass for those of the run."""
    logger = logging.getLogger("torchassim")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
