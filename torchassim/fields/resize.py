"""Local averages of fields that need not be periodic, and the filling of holes."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


def resize(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Return tent-weighted means of (..., y, x) on other cells over the same area.

    The weights are positive, so positive definite matrices stay so.
    """
    planes = values.reshape(-1, 1, *values.shape[-2:])
    shrinks = shape[0] < values.shape[-2] or shape[1] < values.shape[-1]
    resized = F.interpolate(planes, tuple(shape), mode="bilinear", antialias=shrinks)
    return resized.reshape(*values.shape[:-2], *shape)


def halve(values: Tensor) -> Tensor:
    return resize(values, [(side + 1) // 2 for side in values.shape[-2:]])


def fill(values: Tensor) -> Tensor:
    """Replace NaN by a smooth continuation of the values around it, or by 0 if there are none."""
    known = ~values.isnan()
    if values.is_cpu and known.all():  # On a GPU, asking would cost more than filling.
        return values.clone()
    return _pull_push(torch.where(known, values, 0), known.to(values.dtype))


def _pull_push(weighted: Tensor, weight: Tensor) -> Tensor:
    mean = weighted / weight.clamp_min(1e-12)
    if max(weight.shape[-2:]) == 1:
        return mean
    coarse = resize(_pull_push(halve(weighted), halve(weight)), weight.shape[-2:])
    return torch.lerp(coarse, mean, (4 * weight).clamp_max(1))


def erode(region: Tensor, radius: int) -> Tensor:
    """Return the pixels of a boolean region whose neighbours within `radius` lie in it too."""
    for axis in (-2, -1):
        for _ in range(radius):
            region = region & region.roll(1, axis) & region.roll(-1, axis)
    return region
