"""The coarse-to-fine loop of the dense two-frame estimators."""

from collections.abc import Callable

from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.resize import resize
from torchassim.observations.alignment import FramePairs, pyramid_scales

MARGIN = 16  # Pixels round the frames, so that filters do not wrap round. A heuristic.
Refine = Callable[[FramePairs, int, slice, Tensor], Tensor]
"""Takes a level's frames, its pixels per cell, a batch of pairs, and the fields of those."""


def dense_fields(images: Tensor, canvas: Canvas, fields: Tensor, refine: Refine) -> Tensor:
    """Return fields (pair, channel, y, x) after `refine` has improved them on every level."""
    for scale in pyramid_scales(canvas):
        pairs = FramePairs(images, canvas, scale)
        fields = resize(fields, pairs.grid.shape)
        for batch in pairs.batches():
            fields[batch] = refine(pairs, scale, batch, fields[batch])
    return canvas.crop(fields)
