"""What measured velocity fields say of themselves: how far they carry each other, and their noise.

Fields are (time, 2, y, x), in cells per step, with NaN where there is no vector.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import fill, resize
from torchassim.fields.warp import sample_inside

_PAIRS = 8
"""The most pairs of successive fields that are looked at."""
_COARSE_SIDE = 80
_SHORTEST_SHIFT, _SHIFT_RATIO = 0.02, 1.4
_LASTING = 0.5
"""Successive fields that correlate less than this are separate snapshots."""
_MOST_CORRELATION = 0.85
_RING_RATIO = 1.3
_CLEARLY_PLANAR, _MOST_UNEVEN = 5.0, 6.0
_DYNAMIC_RANGE, _LEAST_REACH = 1e-6, 0.3
_MEDIAN_SQUARE = 0.455
"""Of a standard normal variable."""
_LEAST_NOISE = 1e-3
"""As a share of the RMS speed."""


@dataclass(frozen=True)
class VectorNoise:
    density: float
    """The variance of the white noise, in one component, that would hide as much of the flow."""
    correlation: float
    """Between successive fields, along the flow."""
    wavenumber: float
    """Where the flow sinks into the noise."""
    floor: float
    """The least density that a fit should assume: the model is not good to any number of digits."""
    width: float = 0.0
    """Of the Gaussian window that would spread white noise as far. 0 if that does not show."""


class Survey:
    """Some pairs of successive fields, as vorticity and divergence at the corners of the cells."""

    def __init__(self, velocity: Tensor, spans: Sequence[float]) -> None:
        count = len(spans) or len(velocity)
        firsts = sorted({n * count // _PAIRS for n in range(_PAIRS)})
        seconds = [n + bool(spans) for n in firsts]
        pairs = torch.stack([velocity[firsts], velocity[seconds]])
        self._linked = bool(spans)
        self._spans = velocity.new_tensor([spans[n] if spans else 0 for n in firsts])
        self._derivatives = _curl_and_divergence(pairs)
        self._carrier = F.avg_pool2d(fill(pairs.nanmean(0)), 2, stride=1)
        self.speed = float(velocity.square().sum(1).nanmean().sqrt().nan_to_num())
        shape = self._carrier.shape[-2], self._carrier.shape[-1]
        self._grid = SpectralGrid(shape, shape, velocity.device, velocity.dtype)

    def time_scale(self) -> float | None:
        """Return about the factor by which the vectors carry each field's vorticity to the next.

        It is 1 if the units and the time step are as given. None says that nothing is carried.
        """
        if not self._linked or not self.speed:
            return None
        # Noise is weakest against the flow at the scales of its eddies.
        shape = [round(n / max(1, min(self._grid.shape) / _COARSE_SIDE)) for n in self._grid.shape]
        vorticity = self._derivatives[:, :, :1]
        unseen = resize(vorticity.isnan().to(vorticity), shape) > 0.5
        blurred = resize(fill(vorticity), shape)
        for _ in range(2):
            blurred = F.avg_pool2d(blurred.flatten(0, 1), 3, 1, 1, count_include_pad=False)
            blurred = blurred.unflatten(0, (2, -1))
        blurred = blurred.masked_fill(unseen, torch.nan)

        count = math.ceil(math.log(min(self._grid.shape) / 4 / _SHORTEST_SHIFT, _SHIFT_RATIO))
        scales = [_SHORTEST_SHIFT * _SHIFT_RATIO**n / self.speed for n in range(count)]
        likeness = torch.stack([_correlation(*self._carried(blurred, scale)) for scale in scales])
        best = int(likeness.argmax())
        return scales[best] if 0 < best < count - 1 and likeness[best] > _LASTING else None

    def noise(self, time_scale: float) -> VectorNoise:
        """Return the noise, where the vectors times `time_scale` carry the flow.

        Noise is as divergent as it is rotational, and a plane flow is mostly one or the other. So
        the weaker part shows the noise, unless it lasts from field to field. Where the flow is
        not clearly plane and lasting, only what is left at the finest scales counts.
        """
        first, second = self._carried(self._derivatives, time_scale)
        k, power = self._spectra(self._derivatives.flatten(0, 1))
        _, change = self._spectra(second - first)
        weaker, stronger = power.aminmax(dim=0)
        least = (_LEAST_NOISE * self.speed) ** 2
        correlation = (1 - change / (2 * power + 1e-30)) * self._linked
        if self._linked:
            weaker = weaker.minimum(change.mean(0) / (2 - 2 * _MOST_CORRELATION))
        ratio = stronger / weaker.clamp_min(least / 10)
        ratio = ratio[: max(2, int((stronger > 100 * least).sum()))]
        lasts = float(correlation[:, : max(1, len(k) // 3)].mean(1).max()) > _LASTING
        floor = max(_DYNAMIC_RANGE * float(stronger.max()), 10 * least)
        finest = float(k[max(1, int((stronger > floor).sum())) - 1].clamp_min(_LEAST_REACH))
        if not lasts or not ratio.max() > _CLEARLY_PLANAR * ratio.min():
            white = float(weaker[-2:].mean()) * self._typical_share()
            return VectorNoise(max(white, least), 0.0, finest, floor)
        peak = int(ratio.argmax())
        sunk = peak + int((ratio[peak:] <= 3 * ratio[peak:].min().clamp_min(1)).int().argmax())
        band = slice(max(sunk - 5, 0), max(sunk - 1, 1))
        # Some estimators err more in vorticity than in divergence. The finer scales show how much.
        uneven = float(ratio[sunk:].min().clamp(1, _MOST_UNEVEN)) if sunk < len(ratio) - 3 else 1
        density = float(weaker[band].mean()) * uneven
        persisting = float(correlation[:, band].amin(0).mean().clamp(0, 0.5))
        # A ring's share of all waves grows as k², and a window of width w holds 4πw² cells.
        cells = float(weaker[band].mean() * k.square().sum() / (weaker * k.square()).sum())
        width, reach = math.sqrt(cells / (4 * math.pi)), min(float(k[sunk]), finest)
        return VectorNoise(max(density, least), persisting, reach, floor, width)

    def _typical_share(self) -> float:
        """Return the share of the finest noise that is everywhere, and not in a few bad patches."""
        squares = self._derivatives[0, :, 1].diff(dim=-1).diff(dim=-2).square()
        share = squares.nanmedian() / _MEDIAN_SQUARE / squares.nanmean()
        return float(share.nan_to_num(1).clamp_max(1))

    def _carried(self, pairs: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        """Return both fields of each pair at its middle, with NaN where either is unknown."""
        half = resize(self._carrier, pairs.shape[-2:]) * pairs.shape[-1] / self._grid.shape[-1]
        half = half * (scale / 2 * self._spans)[:, None, None, None]
        first = sample_inside(pairs[0], -half, "bicubic")
        second = sample_inside(pairs[1], half, "bicubic")
        return first + 0 * second, second + 0 * first

    def _spectra(self, derivatives: Tensor) -> tuple[Tensor, Tensor]:
        """Return rings' k, and the spectral densities (2, ring) of the two parts of a velocity."""
        grid = self._grid
        y, x = (torch.hann_window(n + 1, device=grid.device)[1:].sqrt() for n in grid.shape)
        taper = y[:, None] * x * ~derivatives.isnan()
        power = grid.power(grid.to_spectral(taper * derivatives.nan_to_num())).sum(0)
        power = power * grid.area / taper.square().mean((1, 2, 3)).sum().clamp_min(1e-12)
        across, down = (grid.k / 2).sin().square()
        symbol = 4 * (across + down - 2 * across * down) * grid.multiplicity
        k, lowest = grid.k2.sqrt(), 2 * math.pi / min(grid.shape)
        count = max(2, int(math.log(math.pi / lowest, _RING_RATIO)))
        edges = torch.linspace(math.log(lowest), math.log(math.pi), count + 1, device=k.device)
        edges = edges.exp()
        member = (k.flatten()[:, None] >= edges[:-1]) & (k.flatten()[:, None] < edges[1:])
        member = member[:, member.any(0)].to(k)
        weight = symbol.flatten() @ member
        return (symbol * k).flatten() @ member / weight, power.flatten(1) @ member / weight


def _curl_and_divergence(velocity: Tensor) -> Tensor:
    """Return both (..., 2, y - 1, x - 1), from the four vectors around each corner."""
    along_x, along_y = velocity.diff(dim=-1), velocity.diff(dim=-2)
    du_dx, dv_dx = ((along_x[..., 1:, :] + along_x[..., :-1, :]) / 2).unbind(-3)
    du_dy, dv_dy = ((along_y[..., 1:] + along_y[..., :-1]) / 2).unbind(-3)
    return torch.stack([dv_dx - du_dy, du_dx + dv_dy], dim=-3)


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    energy = (first.square() + second.square()).nansum() / 2
    return (first * second).nansum() / energy.clamp_min(1e-30)
