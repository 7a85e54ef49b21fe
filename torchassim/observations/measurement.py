"""Linear measurements of the velocity, divided by their noise: what a Kalman update takes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchassim.fields.biot_savart import state_of
from torchassim.fields.grid import SpectralGrid
from torchassim.observations.brightness import NormalEquations

_NUGGET = 0.1
"""The white share of a correlated noise. Without it, the covariance has no inverse."""
_VELOCITY_DISCOUNT = 3.0


class Measurement(Protocol):
    """Says that innovation = observe(velocity - reference) + white noise of unit variance.

    Velocities are (..., 2, y, x) and measured values (..., channels, y, x), on the cells of `grid`.
    """

    @property
    def grid(self) -> SpectralGrid: ...

    @property
    def reference(self) -> Tensor: ...

    @property
    def innovation(self) -> Tensor: ...

    def observe(self, velocity: Tensor) -> Tensor:
        """Apply R^-½ H."""

    def adjoint(self, values: Tensor) -> Tensor:
        """Apply its transpose."""

    def typical_precision(self) -> Tensor:
        """Return about what Hᵀ R⁻¹ H does to each mode (ky, kx), where there are data."""


@dataclass(frozen=True)
class ImageMeasurement:
    """The images' own normal equations, through the Cholesky factor of each cell's 2x2 matrix."""

    grid: SpectralGrid
    reference: Tensor
    innovation: Tensor
    factor: Tensor
    """(2, 2, y, x), upper triangular."""

    @classmethod
    def of(cls, data: NormalEquations, grid: SpectralGrid) -> "ImageMeasurement":
        """Take the equations of one pair."""
        (xx, xy, yy), (gx, gy) = data.curvature[0], data.gradient[0] * (data.seen[0] > 0.02)
        floor = 1e-5 * (xx + yy + (xx + yy).mean()) + 1e-20
        a = (xx + floor).sqrt()
        b = xy / a
        c = (yy + floor - b**2).maximum(floor).sqrt()
        innovation = -torch.stack([gx / a, (gy - b * gx / a) / c])
        factor = torch.stack([a, b, torch.zeros_like(a), c]).unflatten(0, (2, 2))
        return cls(grid, data.reference[0], innovation, factor)

    def observe(self, velocity: Tensor) -> Tensor:
        u, v = velocity.split(1, dim=-3)
        return (self.factor[:, 0] * u).addcmul_(self.factor[:, 1], v)

    def adjoint(self, values: Tensor) -> Tensor:
        first, second = values.split(1, dim=-3)
        return (self.factor[0] * first).addcmul_(self.factor[1], second)

    def typical_precision(self) -> Tensor:
        return _typical(self.factor.square().sum((0, 1)) / 2)


@dataclass(frozen=True)
class CurlMeasurement:
    """The vorticity of a Lucas-Kanade increment: Beyou et al.'s (4.2).

    Its noise is σ(x) η(x), where η has the covariance exp(-r²/λ²) and λ is twice the window, as
    it is for white noise under that window. In an open frame, vorticity leaves the divergence and
    any potential flow unknown. So the divergence is measured too, and the velocity at low weight.
    """

    grid: SpectralGrid
    reference: Tensor
    increment: Tensor
    precision: Tensor
    """(y, x): 1/σ² of a component of the increment, and 0 where there is none."""
    window: float

    @cached_property
    def innovation(self) -> Tensor:
        return self._whitened(self._channels(state_of(self.increment, self.grid), self.increment))

    def observe(self, velocity: Tensor) -> Tensor:
        windowed = self.grid.blur(velocity, self.window)
        return self._whitened(self._channels(state_of(windowed, self.grid), windowed))

    def adjoint(self, values: Tensor) -> Tensor:
        grid, (d_dx, d_dy) = self.grid, self.grid.ik * self.window
        scaled = grid.to_physical(self._whitening * grid.to_spectral(values))
        curl, divergence, u, v = grid.to_spectral(scaled * self.precision.sqrt()).unbind(-3)
        u = u / _VELOCITY_DISCOUNT + d_dy * curl - d_dx * divergence
        v = v / _VELOCITY_DISCOUNT - d_dx * curl - d_dy * divergence
        return grid.to_physical(grid.gaussian(self.window) * torch.stack([u, v], dim=-3))

    def typical_precision(self) -> Tensor:
        passed = (self._whitening * self.grid.gaussian(self.window)).square()
        response = self.grid.k2 * self.window**2 + _VELOCITY_DISCOUNT**-2
        return _typical(self.precision) * passed * response

    def _channels(self, state: Tensor, velocity: Tensor) -> Tensor:
        """Return ξ, ζ, u and v, each in units in which its noise is σ η."""
        derivatives = self.grid.to_physical(state * (self.grid.k2 > 0)) * self.window
        return torch.cat([derivatives, velocity / _VELOCITY_DISCOUNT], dim=-3)

    def _whitened(self, values: Tensor) -> Tensor:
        grid = self.grid
        return grid.to_physical(self._whitening * grid.to_spectral(values * self.precision.sqrt()))

    @cached_property
    def _whitening(self) -> Tensor:
        spectrum = self.grid.gaussian(self.window).square()
        spectrum = spectrum * math.prod(self.grid.shape) / (spectrum * self.grid.multiplicity).sum()
        return ((1 - _NUGGET) * spectrum + _NUGGET).rsqrt()


def _typical(precision: Tensor) -> Tensor:
    """Return half the mean, weighted by itself so that cells without data do not count."""
    return precision.square().sum() / precision.sum().clamp_min(1e-30) / 2
