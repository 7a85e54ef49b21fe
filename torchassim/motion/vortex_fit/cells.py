"""The likelihood of a pair of frames, as a list of its `NormalEquations` on the cells seen."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.grid import SpectralGrid

_PER_CELL = ("points", "reference", "gradient", "curvature")
_BLOCK = 4
"""Cells across a block, a heuristic. Its misfit is far surer than a cell's, and hardly shared."""


@dataclass(frozen=True)
class Cells:
    """Minus the log likelihood is Σ gradient·δ + δ·curvature·δ / 2, with δ = values - reference.

    The channels are u and v, and with the continuity equation the divergence too. The last axis
    runs over the cells that were seen.
    """

    grid: SpectralGrid
    seen: Tensor
    """(y, x): which cells of the grid those are."""
    points: Tensor
    """(2, cells): their centres, in the frame's pixels."""
    reference: Tensor
    gradient: Tensor
    curvature: Tensor
    """(channels, channels, cells)."""

    @property
    def channels(self) -> int:
        return len(self.reference)

    def weighted(self, weight: float | Tensor) -> "Cells":
        return replace(self, gradient=weight * self.gradient, curvature=weight * self.curvature)

    def as_float32(self) -> "Cells":
        return replace(self, **{name: getattr(self, name).float() for name in _PER_CELL})

    def split(self, size: int) -> Iterator["Cells"]:
        """Yield some cells at a time, for sums. Their `seen` is still that of the whole."""
        for parts in zip(*(getattr(self, name).split(size, -1) for name in _PER_CELL), strict=True):
            yield replace(self, **dict(zip(_PER_CELL, parts, strict=True)))

    def times_curvature(self, change: Tensor) -> Tensor:
        """Return the curvature times a change (..., channels, cells)."""
        result = self.curvature[0] * change[..., :1, :]
        for channel in range(1, self.channels):
            result.addcmul_(self.curvature[channel], change[..., channel, None, :])
        return result

    def cost(self, values: Tensor) -> Tensor:
        change = values - self.reference
        return (change * self.gradient.add(self.times_curvature(change), alpha=0.5)).sum((-2, -1))

    def cost_gradient(self, values: Tensor) -> Tensor:
        return self.gradient + self.times_curvature(values - self.reference)

    def on_grid(self, values: Tensor) -> Tensor:
        """Return (..., cells) as (..., y, x), with 0 where nothing was seen."""
        result = values.new_zeros(*values.shape[:-1], *self.grid.shape)
        result[..., self.seen] = values
        return result

    def misfit(self, values: Tensor) -> tuple[float, float]:
        """Return what a free shift of every block would gain, and what noise alone would give."""
        (gx, gy), (xx, xy, yy) = self._blocks(values)
        floor = 0.01 * (xx + yy).square().sum() / (xx + yy).sum().clamp_min(1e-30) + 1e-30
        xx, yy = xx + floor, yy + floor
        determinant = xx * yy - xy**2
        gain = (yy * gx**2 - 2 * xy * gx * gy + xx * gy**2) / determinant / 2
        return float(gain.sum()), float((1 - floor * (xx + yy) / determinant / 2).sum())

    def unresolved(self, values: Tensor) -> Tensor:
        """Return the variance (y, x) of a component of the motion that these values leave out.

        With a variance τ², a block's gradient g has E|g|² = τ² tr C² + tr C.
        """
        gradient, (xx, xy, yy) = self._blocks(values)
        sums = torch.stack([gradient.square().sum(0) - xx - yy, xx**2 + 2 * xy**2 + yy**2])
        local = F.avg_pool2d(sums, 3, stride=1, padding=1) + 0.1 * sums.mean((1, 2), keepdim=True)
        variance = (local[0] / local[1].clamp_min(1e-30)).clamp_min(0)
        enlarged = F.interpolate(variance[None, None], scale_factor=_BLOCK, mode="bilinear")
        return enlarged[0, 0, : self.grid.shape[0], : self.grid.shape[1]]

    def _blocks(self, values: Tensor) -> tuple[Tensor, Tensor]:
        entries = self.curvature[0, :2], self.curvature[1, 1:2]
        parts = torch.cat([self.cost_gradient(values)[:2], *entries])
        sums = F.avg_pool2d(self.on_grid(parts), _BLOCK, ceil_mode=True, divisor_override=1)
        return sums[:2], sums[2:]
