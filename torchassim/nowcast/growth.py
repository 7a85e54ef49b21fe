"""Where the tracer has steadily appeared or vanished, as rain does over hills or out of range."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchassim.fields.local_mean import local_mean
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity, carried

_WIDTHS = (2.0, 4.0, 8.0, 16.0, 32.0)  # Pixels: the edges of the bands, an octave apart.


def material_rates(samples: Sequence[FrameWithVelocity]) -> Tensor:
    """Return DI/Dt (interval, y, x), the change of brightness along the paths, where they end."""
    rates = torch.stack(
        [
            (b.image - carried(a.image, b.path_to(a))) / (b.time - a.time)
            for a, b in pairwise(samples)
        ]
    )
    return rates - rates.flatten(1).nanmedian(1).values[:, None, None]  # That is flicker.


def steady_growth(rates: Tensor) -> Tensor:
    """Return the part (y, x) of some `material_rates` that stays in its place and lasts.

    Growth is only nearly steady, so the mean of the later half of the rates goes on. Each band of
    scale keeps the share of its variance that the two halves have in common, as in Wiener's filter.
    """
    growth = torch.zeros_like(rates[0])
    if len(rates) < 2:
        return growth
    halves = torch.stack([half.nanmean(0) for half in rates.chunk(2)])
    seen = ~halves.isnan().any(0)
    coarser = torch.zeros_like(halves)
    for width in reversed(_WIDTHS):
        smooth = local_mean(halves, width)
        (early, late), coarser = smooth - coarser, smooth
        mean = (early + late) / 2
        lasting = (early * late * seen).sum() / (mean.square() * seen).sum().clamp_min(1e-30)
        growth += lasting.clamp_min(0) * late
    return growth
