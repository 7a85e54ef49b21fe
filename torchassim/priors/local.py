"""A Gaussian prior whose size and direction change from place to place.

Its energy is ½ ∫ fᵀ W(x) f dx, summed over the vorticity and the divergence, where f holds the
three entries of the Hessian of each. A full 3x3 matrix W lets a layer be smooth along itself and
sharp across, at any angle. With W a multiple of the identity, the energy spectrum falls as k⁻⁵. The
velocity first passes through 1 - ℓ²Δ, so that beyond 1/ℓ it falls as k⁻⁹: a dissipation range.

W is held on cells twice as wide as the flow's, as (state, part, entry, y, x). Its six entries are
those on and above the diagonal, row by row.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid
from torchassim.fields.local_mean import positive_blur
from torchassim.fields.resize import resize
from torchassim.fields.stencils import (
    REACH,
    hessian_symbols,
    hessians,
    hessians_adjoint,
    laplacian_symbol,
    screened,
    wrapped,
)

_ENTRIES = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
_BAND = 0.9
"""As a share of the Nyquist wavenumber."""

# The next five values are tuned on simulated jets, wall layers and eddies. None is critical.
_NEAR, _WIDE = 0.85, 2.5
"""Widths of the two windows over which W is estimated, in its own cells."""
_FALLBACK, _FALLBACK_IN_TIME = 2.0, 4.0
"""How many degrees of freedom the estimate of a wider window, and of all the states, counts for."""
_ISOTROPIC_SHARE = 0.02
"""This share of the mean variance is added to every direction, which bounds the anisotropy."""
_STEP_LIMITS = (0.1, 30.0)
"""A variance may rise faster than it falls: a prior that has closed hides what would reopen it."""
_OWN_SLOPE, _CUTOFF_PER_SLOPE = 5.0, 2.4
"""The cutoff is one pixel for a spectrum with the slope of W alone, and grows by this factor with
each unit of slope beyond. That follows the best cutoffs of simulated flows, turbulent or smooth."""
_LEAST_VARIANCE = 1e-12
"""It keeps the first W within single precision."""
_DIVERGENT_STIFFNESS = 4.0
"""A plane through a three-dimensional flow has about half as much divergence as vorticity."""
_OUTSIDE = 0.03
"""The factor on W outside the fluid, where the velocity only continues the field."""


@dataclass(frozen=True)
class LocalPrior:
    grid: SpectralGrid
    precision: Tensor
    """W."""
    fluid: Tensor
    """(y, x): the share of each of the flow's cells that is fluid in the frame."""
    cutoff: float
    """The length of the dissipation range, in pixels."""
    _resized: dict[tuple[int, int], Tensor] = field(default_factory=dict, init=False)

    @classmethod
    def matching(
        cls,
        variance: Tensor,
        k: float,
        slope: float,
        states: int,
        grid: SpectralGrid,
        fluid: Tensor,
    ) -> "LocalPrior":
        """Return a homogeneous prior, for a flow whose energy spectrum has about this slope.

        `variance` (part,) is that of the velocity in one mode of the grid, at the wavenumber k.
        """
        cutoff = max(_CUTOFF_PER_SLOPE ** (slope - _OWN_SLOPE), 1.0)
        symbol = k**6 * (1 + (k * cutoff) ** 2) ** 2
        size = 1 / (variance * grid.area * symbol).clamp_min(_LEAST_VARIANCE)
        matrices = size[:, None, None, None] * _identity(size)
        rows, columns = grid.shape
        return cls(grid, matrices.expand(states, -1, -1, rows // 2, columns // 2), fluid, cutoff)

    @property
    def k_max(self) -> float:
        """The largest wavenumber of the flow. Shorter waves are ill served by the differences."""
        return _BAND * math.pi / max(self.grid.spacing)

    @property
    def parts(self) -> int:
        """1 for a flow with no divergence, and otherwise 2."""
        return self.precision.shape[1]

    def on(self, grid: SpectralGrid, fluid: Tensor) -> "LocalPrior":
        precision = resize(self.precision, [side // 2 for side in grid.shape])
        return replace(self, grid=grid, precision=precision, fluid=fluid)

    def gradient(self, velocity: Tensor) -> Tensor:
        """Return that of the energy, with respect to velocities (state, 2, y, x)."""
        spacing, matrix = self.grid.spacing, self._matrix
        entries = hessians(wrapped(self._sharpened(velocity), REACH, REACH), spacing, self.parts)
        weighted = [
            (row[0] * entries[0]).addcmul_(row[1], entries[1]).addcmul_(row[2], entries[2])
            for row in matrix
        ]
        return self._sharpened(hessians_adjoint(weighted, spacing))

    def of_waves(self, k: Tensor, shape: tuple[int, int]) -> Tensor:
        """Return the velocity's precision (state, part, wave, y, x) per unit area, for waves k."""
        symbols = self.symbols(k)
        products = torch.stack([(2 - (i == j)) * symbols[i] * symbols[j] for i, j in _ENTRIES], -1)
        if shape not in self._resized:
            self._resized[shape] = resize(self.precision, shape).flatten(-2)
        return (products @ self._resized[shape]).unflatten(-1, shape)

    def energy(self, velocity: Tensor) -> float:
        return float((self.gradient(velocity) * velocity).sum()) / 2

    def with_divergence(self) -> "LocalPrior":
        """Return it with a divergence that is as smooth as the vorticity's smoothest direction."""
        usual = _mean_eigenvalue(self.precision)
        divergent = _DIVERGENT_STIFFNESS * usual * _identity(usual)
        return replace(self, precision=torch.cat([self.precision, divergent], dim=1))

    def widened(self, other: "LocalPrior", share: float) -> "LocalPrior":
        """Return the prior with this share of another's covariance added, as a mean over time."""
        added = share * _inverse(other.precision).mean(0, keepdim=True)
        return replace(self, precision=_inverse(_inverse(self.precision) + added))

    def symbols(self, k: Tensor) -> Tensor:
        """Return the size (3, ...) of each entry of f, for waves (2, ...) of unit velocity."""
        spacing = self.grid.spacing
        return hessian_symbols(k, spacing) * (1 + self.cutoff**2 * laplacian_symbol(k, spacing))

    def wavenumber_at(self, factor: float, k: float) -> float:
        """Return the wavenumber at which the precision is this many times that at k."""
        found, usual = k, 1 + (k * self.cutoff) ** 2
        for _ in range(8):  # The precision grows as k⁶ to k¹⁰, so this converges quickly.
            reached = (found / k) ** 6 * ((1 + (found * self.cutoff) ** 2) / usual) ** 2
            found *= (max(factor, 1e-6) / reached) ** (1 / 8)
        return found

    def _scatter(self, velocity: Tensor) -> Tensor:
        """Return the entries of f fᵀ in the fluid, as means over the cells of W."""
        entries = hessians(wrapped(self._sharpened(velocity), 1, 2), self.grid.spacing, self.parts)
        products = (self.fluid * entries[i] * entries[j] for i, j in _ENTRIES)
        return torch.stack([_halved(product) for product in products], dim=2)

    def _sharpened(self, velocity: Tensor) -> Tensor:
        return screened(velocity, self.cutoff, self.grid.spacing)

    def size(self) -> Tensor:
        """Return the mean eigenvalue (state, part, y, x) of W."""
        return _mean_eigenvalue(self.precision)[:, :, 0]

    def updated(self, velocity: Tensor, freedom: Tensor, largest: float) -> "LocalPrior":
        """Return the prior that would explain these fitted velocities, by MacKay's update.

        That makes W⁻¹ the sum of f fᵀ over a window, divided by the number of values that the data
        decided there. A wide window over all the states comes first, then a narrow one, and then
        the narrow one for each state. Each falls back on the one before where it holds few values.

        Args:
            freedom: (state, part, y, x): the fit's degrees of freedom per unit area.
            largest: A bound on the eigenvalues of W.
        """
        scatter = self._scatter(velocity)
        fluid, cell = _halved(self.fluid), 4 * math.prod(self.grid.spacing)
        count = fluid * resize(freedom, fluid.shape)[:, :, None] / 3  # For each of three entries.

        def pooled(
            sums: tuple[Tensor, Tensor], width: float, fallback: Tensor, values: float
        ) -> Tensor:
            weight = values / (4 * math.pi * width**2 * cell)
            scatter, count = (positive_blur(part, width) for part in sums)
            return (scatter + weight * fallback) / (count + weight)

        # The last estimate is the first fallback, scaled so that its energy is the expected one.
        axes, twice = (0, 2, 3, 4), 2 - _identity(scatter)
        energy = cell * (self.precision * scatter * twice).sum(axes, keepdim=True)
        ratio = ((energy + 1) / (3 * cell * count.sum(axes, keepdim=True) + 1)).clamp(*_STEP_LIMITS)
        covariance = ratio * _inverse(_mean_around(self.precision.mean(0, keepdim=True), fluid))
        shared = scatter.sum(0, keepdim=True), count.sum(0, keepdim=True)
        for width in (_WIDE, _NEAR):
            covariance = pooled(shared, width, covariance, _FALLBACK)
        if len(velocity) > 1:
            covariance = pooled((scatter, count), _NEAR, covariance, _FALLBACK_IN_TIME)
        floor = _ISOTROPIC_SHARE * _mean_eigenvalue(covariance) + 1 / largest
        return replace(self, precision=_inverse(covariance + floor * _identity(floor)))

    @cached_property
    def _matrix(self) -> list[list[Tensor]]:
        """W times the area of a cell, on the flow's cells and as far beyond as `gradient` needs."""
        factor = math.prod(self.grid.spacing) * _OUTSIDE ** (1 - (2 * self.fluid).clamp_max(1))
        entries = self.precision.unbind(2)
        planes = [wrapped(factor * resize(entry, self.grid.shape), 2, 1) for entry in entries]
        return [
            [planes[_ENTRIES.index((min(i, j), max(i, j)))] for j in range(3)] for i in range(3)
        ]


def _halved(values: Tensor) -> Tensor:
    rows = values[..., ::2, :] + values[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def _mean_around(values: Tensor, fluid: Tensor) -> Tensor:
    """Return the mean over the fluid in a wide window, or over all of it where there is none."""
    overall = (values * fluid).mean((-2, -1), keepdim=True) / fluid.mean().clamp_min(1e-12)
    total, cover = positive_blur(values * fluid, _WIDE), positive_blur(fluid, _WIDE)
    return (total + 1e-3 * overall) / (cover + 1e-3)


def _identity(like: Tensor) -> Tensor:
    return like.new_tensor([i == j for i, j in _ENTRIES])[:, None, None]


def _mean_eigenvalue(matrices: Tensor) -> Tensor:
    return (matrices[:, :, :1] + matrices[:, :, 3:4] + matrices[:, :, 5:]) / 3


def _inverse(matrices: Tensor) -> Tensor:
    """Invert by cofactors, at unit size so that the determinant stays within single precision."""
    size = _mean_eigenvalue(matrices)
    a, b, c, d, e, f = (matrices / size).unbind(2)
    first_row = d * f - e * e, c * e - b * f, b * e - c * d
    cofactors = *first_row, a * f - c * c, b * c - a * e, a * d - b * b
    determinant = a * cofactors[0] + b * cofactors[1] + c * cofactors[2]
    return torch.stack(cofactors, dim=2) / (determinant[:, :, None] * size)
