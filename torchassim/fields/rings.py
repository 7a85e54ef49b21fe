"""Spectra, averaged over rings of wavenumbers."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid

_RINGS_PER_OCTAVE = 3


def rings_of(power: Tensor, grid: SpectralGrid) -> tuple[Tensor, Tensor, Tensor]:
    """Return k², the number of modes and the power per mode, in rings of resolved wavenumbers.

    The rings run from fine to coarse. The results are on the CPU, in double precision.
    """
    inside = ((grid.resolved > 0) & (grid.k2 > 0)).cpu()
    k2, count, power = (a.cpu().double()[..., inside] for a in (grid.k2, grid.multiplicity, power))
    ring = (torch.log2(grid.k_max**2 / k2) * _RINGS_PER_OCTAVE / 2).long()
    member = (ring[:, None] == ring.unique()).double()
    modes = count @ member
    return ((count * k2.log()) @ member / modes).exp(), modes, power @ member / modes


def isotropic(power: Tensor, grid: SpectralGrid) -> Tensor:
    """Give each mode of (..., ky, kx) the mean power of the modes of about its wavenumber."""
    ring = (grid.k2.sqrt() * max(grid.size) / (2 * torch.pi)).round().long().flatten()
    rings = int(max(grid.size) / min(grid.spacing)) + 2
    values = torch.cat([grid.multiplicity[None], power.reshape(-1, *grid.k2.shape)]).flatten(1)
    # Unlike index_add_, this sums in a fixed order on CUDA too, so that a seed repeats.
    sums = values.new_zeros(rings, len(values)).index_put_((ring,), values.T, accumulate=True)
    return (sums[:, 1:] / sums[:, :1])[ring].T.reshape(power.shape)


def power_within(taper: Tensor, values_hat: Tensor, grid: SpectralGrid) -> Tensor:
    """Return the power that fields would have if they were everywhere as they are under a taper."""
    inside = grid.to_spectral(taper * grid.to_physical(values_hat * (grid.k2 > 0)))
    return grid.power(inside) / taper.square().mean().clamp_min(1e-12)


@dataclass(frozen=True)
class Radial:
    """A positive function of the wavenumber, given on rings, that can go on any grid."""

    k: Tensor
    values: Tensor
    modes: Tensor
    """How many each ring had."""
    _on: dict[SpectralGrid, Tensor] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, power: Tensor, grid: SpectralGrid) -> "Radial":
        """Return the mean power per mode. The innermost ring is wide, so as to have enough."""
        k, count = grid.k2.sqrt().flatten(), (grid.multiplicity * (grid.k2 > 0)).flatten()
        widest = 4 * math.pi / math.sqrt(grid.area)
        ring = (_RINGS_PER_OCTAVE * torch.log2(k / widest)).ceil().clamp_min(0).long()
        parts = torch.stack([count, count * k, power.flatten() * (k > 0)], dim=1)
        sums = parts.new_zeros(int(ring.max()) + 1, 3).index_put_((ring,), parts, accumulate=True)
        modes, wavenumbers, total = sums[sums[:, 0] > 0].T
        return cls(wavenumbers / modes, (total / modes).clamp_min(1e-30), modes)

    def at(self, k: Tensor) -> Tensor:
        """Interpolate in logarithms, and keep the end values beyond the ends."""
        k = k.clamp(self.k[0], self.k[-1])
        upper = torch.searchsorted(self.k, k.contiguous()).clamp(1, len(self.k) - 1)
        share = (k / self.k[upper - 1]).log() / (self.k[upper] / self.k[upper - 1]).log()
        return torch.lerp(self.values[upper - 1].log(), self.values[upper].log(), share).exp()

    def on(self, grid: SpectralGrid) -> Tensor:
        if grid not in self._on:
            self._on[grid] = self.at(grid.k2.sqrt())
        return self._on[grid]
