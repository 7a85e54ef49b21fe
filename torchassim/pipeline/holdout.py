"""Cross-validation: scoring a method on pixels or vectors that are held out from it."""

import logging
import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.diagnostics.residuals import Residuals, residuals
from torchassim.fields.local_mean import local_mean
from torchassim.fields.resize import erode, fill
from torchassim.flow import Flow, concatenate
from torchassim.frames import Frames
from torchassim.methods.base import Method, Observer
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity
from torchassim.observations.outliers import stray_vectors
from torchassim.pipeline.segments import estimate
from torchassim.pipeline.tiling import observations_in

_SIDE, _FRAMES, _PATCH = 192, 3, 8
"""The fit's width in pixels, its frames, and a held-out patch's width in pixels. Heuristics."""
_VECTORS_ACROSS, _FEWEST_VECTORS = 64, 8
"""The width of a fit to vectors, and the fewest that are worth scoring. Heuristics."""
_PERIOD = 2.75
"""The distance between patches, in patch widths."""


def left_out_residuals(
    frames: Frames, first: int, method: Method, generator: torch.Generator
) -> Residuals | None:
    """Run on a part of the frames from `first` on, and score patches hidden from the second."""
    part = frames.part(first, first + (2 if frames.paired else _FRAMES))
    images = part.load()
    rows, columns = _busiest(images[:2])
    images = images[:, rows, columns]
    hidden, shown = _patches(images[0], _PATCH), images.clone()
    shown[1] = images[1].masked_fill(hidden, torch.nan)
    flow = _fit_crop(replace(part, source=shown), rows, columns, method, generator)
    samples = []
    for time, image in zip(part.times[:2], images, strict=False):
        velocity = flow.velocity[(flow.time - time).abs().argmin()]
        samples.append(FrameWithVelocity(time, image.to(velocity.dtype), fill(velocity)))
    # The score blurs a little, so the rim of a patch is not left out for certain.
    return residuals(samples[0], samples[1], erode(hidden, 1))


def left_out_vectors(
    frames: Frames, method: Method, generator: torch.Generator
) -> Residuals | None:
    """Run on a part of the middle velocity fields, and score patches hidden from one of them."""
    first = max(len(frames) - _FRAMES, 0) // 2
    part = frames.part(first, first + _FRAMES)
    given, middle = part.load_vectors() / part.step, len(part) // 2
    rows, columns = _densest(given[middle, 0].isfinite().float(), _VECTORS_ACROSS)
    given = given[..., rows, columns]
    # Neighbouring vectors share their errors, so the patches are several vectors wide.
    width = min(max(min(given.shape[-2:]) // 12, 3), 5)
    hidden, shown = _patches(given[0, 0], width), given.clone()
    shown[middle] = given[middle].masked_fill(hidden, torch.nan)
    scored = hidden & given[middle, 0].isfinite() & ~stray_vectors(given[middle, None])[0]
    if scored.sum() < _FEWEST_VECTORS:
        return None
    part = replace(part, source=shown.norm(dim=1), vectors=shown.__getitem__)
    flow = _fit_crop(part, rows, columns, method, generator)
    measured, found = given[middle][:, scored], flow.velocity[middle][:, scored]
    unit = _cells_per_unit(frames)
    left, still, own = (_length(part) / unit for part in (found - measured, measured, found))
    return Residuals(left, still, math.hypot(still, own))


def _cells_per_unit(frames: Frames) -> float:
    """Return the usual size of the result's unit of velocity, in cells per frame."""
    units = frames.scene.units
    shape = len(units.regrid.rows.order), len(units.regrid.columns.order)
    return _length(units.to_pixels(torch.full((2, *shape), 0.5**0.5, device="cpu")))


def _length(vectors: Tensor) -> float:
    """The median, since some of the measured vectors are wrong."""
    return float(vectors.norm(dim=0).median())


def _busiest(pair: Tensor) -> tuple[slice, slice]:
    """Return the part in which the detail of most pixels changes."""
    pair = (pair - pair.nanmean()).float()
    change = pair[1] - pair[0]
    detail = (local_mean(change, 1.0) - local_mean(change, 4.0)).abs() * change.isfinite()
    return _densest(detail.minimum(2 * detail.mean()), _SIDE)  # One bright spot must not decide.


def _densest(amounts: Tensor, side: int) -> tuple[slice, slice]:
    """Return the square of (y, x), at most so wide, that holds the most."""
    height, width = (min(length, side) for length in amounts.shape)
    stride = side // 6
    means = F.avg_pool2d(amounts[None], (height, width), stride)[0]
    top, left = (stride * place for place in divmod(int(means.argmax()), means.shape[1]))
    return slice(top, top + height), slice(left, left + width)


def _patches(field: Tensor, width: int) -> Tensor:
    """Return a lattice of squares over a field (y, x), which covers an eighth of it."""
    period = round(_PERIOD * width)
    down, across = (
        (torch.arange(side, device=field.device) - period // 3) % period < width
        for side in field.shape
    )
    return down[:, None] & across


def _fit_crop(
    frames: Frames, rows: slice, columns: slice, method: Method, generator: torch.Generator
) -> Flow:
    """Run on frames whose source is a tensor of this crop alone.

    Warnings are silenced, since they would pass for those of the run.
    """
    fluid, observations = frames.fluid[rows, columns], observations_in(frames, rows, columns)
    frames = replace(
        frames, indices=range(len(frames)), fluid=fluid, correct=None, observations=observations
    )
    logger = logging.getLogger("torchassim")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        return concatenate(list(estimate(frames, method, Observer(), generator)))
    finally:
        logger.setLevel(level)
