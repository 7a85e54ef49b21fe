"""The interface of a prior, and the Gaussian that every prior starts from."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from torchassim.fields.biot_savart import state_of, state_variance, velocity_of
from torchassim.fields.grid import SpectralGrid


@dataclass(frozen=True)
class Gaussian:
    """Zero-mean states whose modes are independent, with `variance` (2, ky, kx).

    Modes of zero variance are no part of the state, and cost nothing.
    """

    grid: SpectralGrid
    variance: Tensor
    information: Tensor | None = None
    """For a denoiser: the data's precision of each cell's velocity, as (n, xx xy yy, y, x)."""

    @cached_property
    def precision(self) -> Tensor:
        return torch.where(self.variance > 0, 1 / self.variance, 0)

    @cached_property
    def _inverse_deviation(self) -> Tensor:
        return self.precision.sqrt().to(self.grid.ik.dtype)

    def whiten(self, state: Tensor) -> Tensor:
        """Return the coefficients in units of their standard deviation."""
        return state * self._inverse_deviation

    def velocity(self, state: Tensor) -> Tensor:
        """Return u and v (..., 2, y, x) on the cells of `grid`, in pixels per step."""
        return velocity_of(state, self.grid)

    def vorticity(self, state: Tensor) -> Tensor:
        """Return it (..., y, x) on the same cells, per step."""
        return self.grid.to_physical(state[..., 0, :, :] * (self.grid.k2 > 0))

    @property
    def spacing(self) -> tuple[float, float]:
        """The height and the width of a cell, in pixels."""
        return self.grid.spacing

    def white(self, noise: float) -> Tensor:
        """Return the variance of a state whose u and v are white noise of this deviation."""
        variance = torch.full_like(self.grid.k2, noise**2 / math.prod(self.grid.shape))
        return state_variance(variance, self.grid)

    def gain(self, noise: float) -> Tensor:
        """Return Wiener's filter for states in such noise."""
        return self.variance / (self.variance + self.white(noise))

    def score(self, velocity: Tensor) -> Tensor:
        """Return the gradient of the log density with respect to velocities (..., 2, y, x)."""
        return -self.velocity(self.white(1.0) * self.precision * state_of(velocity, self.grid))

    def denoise(self, noisy: Tensor, noise: float) -> Tensor:
        """Return the mean of the velocities (..., 2, y, x), given these noisy ones."""
        return self.velocity(self.gain(noise) * state_of(noisy, self.grid))

    def energy(self, state: Tensor) -> Tensor:
        """Return minus the log density, up to a constant, of each state in (..., 2, ky, kx)."""
        parts = torch.view_as_real(state.resolve_conj()).flatten(-4)
        return parts.square() @ self._halved_weights.to(parts.dtype)

    @cached_property
    def _halved_weights(self) -> Tensor:
        return (self.precision * self.grid.multiplicity / 2).flatten().repeat_interleave(2)


@runtime_checkable
class Energy(Protocol):
    def energy(self, state: Tensor, fitted: Gaussian) -> Tensor:
        """Return minus the log density of each state, differentiably.

        `fitted` is the Gaussian fitted to the data. It carries the grid and the flow's scales,
        and the minimiser is preconditioned with it, so a prior should stay near it.
        """


class Score(Protocol):
    def score(self, velocity: Tensor, fitted: Gaussian) -> Tensor:
        """Return the gradient of the log density with respect to velocities (n, 2, y, x)."""


class Denoiser(Protocol):
    def denoise(self, noisy: Tensor, noise: float, fitted: Gaussian) -> Tensor:
        """Return the mean of velocities (n, 2, y, x), given them in white noise of this size."""


Prior = Energy | Score | Denoiser
"""Says how likely a flow is at one instant. It knows nothing of images or of time."""
