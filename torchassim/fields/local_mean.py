"""Gaussian means of fields that have edges and holes."""

import math

import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas


def local_mean(values: Tensor, width: float) -> Tensor:
    """Return the mean of what is not NaN around each pixel of (..., y, x), or 0 far from it all."""
    canvas = Canvas.around(values, math.ceil(2 * width))
    parts = torch.stack([values.nan_to_num(), (~values.isnan()).to(values.dtype)])
    total, cover = canvas.crop(canvas.pixels.blur(canvas.embed(parts, margin=0), width))
    return total / cover.clamp_min(0.05)
