"""Gaussian means of fields that have edges and holes."""

import math

import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas

_REACH = 4.0
"""Standard deviations at which a Gaussian is cut off."""


def local_mean(values: Tensor, width: float, margin: int | None = None) -> Tensor:
    """Return the mean of what is not NaN around each pixel of (..., y, x), or 0 far from it all."""
    canvas = Canvas.around(values, margin or math.ceil(2 * width))
    parts = torch.stack([values.nan_to_num(), (~values.isnan()).to(values.dtype)])
    total, cover = canvas.crop(canvas.pixels.blur(canvas.embed(parts, margin=0), width))
    return total / cover.clamp_min(0.05)


def positive_blur(values: Tensor, width: float) -> Tensor:
    """Return the periodic Gaussian blur of (..., y, x), whose deviation is `width` cells.

    A blur by FFT rings. This one keeps a variance positive beside one a million times as large.
    """
    down, across = (_blur_matrix(values, side, width) for side in values.shape[-2:])
    return down @ (values @ across)


def _blur_matrix(like: Tensor, side: int, width: float) -> Tensor:
    places = torch.arange(side, device=like.device, dtype=like.dtype)
    distance = (places - places[:, None]).abs()
    distance = torch.minimum(distance, side - distance) / width
    weights = torch.exp(-0.5 * distance.clamp_max(_REACH).square()) * (distance < _REACH)
    return weights / weights[0].sum()
