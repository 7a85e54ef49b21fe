"""Filling the gaps of a frame with what the same fluid showed before and after."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchassim.fields.warp import sample
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity, carried

REACH = 8  # Frames that are searched, each way. A heuristic.


def patched(samples: Sequence[FrameWithVelocity], index: int) -> Tensor:
    """Return one of the images with its gaps filled, and NaN where no frame shows that fluid.

    Along a path, the value is linear in time between the nearest values seen on either side.
    """
    image = samples[index].image
    if not image.isnan().any():
        return image
    (before, since), (after, until) = (
        _nearest_seen(side[: REACH + 1]) for side in (samples[index::-1], samples[index:])
    )
    found = (before * until + after * since) / (since + until)
    for choice in (before, after):
        found = torch.where(found.isnan(), choice, found)
    return torch.where(image.isnan(), found.clamp(*brightness_range(samples)), image)


def brightness_range(samples: Sequence[FrameWithVelocity]) -> tuple[float, float]:
    """Return the least and the greatest value seen. Interpolation may not overshoot them."""
    low = min(float(current.image.nan_to_num(math.inf).min()) for current in samples)
    high = max(float(current.image.nan_to_num(-math.inf).max()) for current in samples)
    return (low, high) if low <= high else (0.0, 0.0)


def _nearest_seen(samples: Sequence[FrameWithVelocity]) -> tuple[Tensor, Tensor]:
    """Return the next value that each unseen pixel of the first frame shows, and how much later."""
    first = samples[0]
    value, wait = torch.full_like(first.image, torch.nan).expand(2, -1, -1)
    shift = torch.zeros_like(first.velocity[None])
    for last, current in pairwise(samples):
        wanted = first.image.isnan() & value.isnan()
        if not wanted.any():
            break
        shift = shift + sample(last.path_to(current), shift)
        value = torch.where(wanted, carried(current.image, shift), value)
        wait = torch.where(wanted, abs(current.time - first.time), wait)
    return value, wait
