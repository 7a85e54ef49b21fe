"""The interface of a prior, and the Gaussian that every prior starts from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid


@dataclass(frozen=True)
class Gaussian:
    """Zero-mean states whose modes are independent, with `variance` (2, ky, kx).

    Modes of zero variance are no part of the state, and cost nothing.
    """

    grid: SpectralGrid
    variance: Tensor

    @cached_property
    def precision(self) -> Tensor:
        return torch.where(self.variance > 0, 1 / self.variance, 0)

    @cached_property
    def _inverse_deviation(self) -> Tensor:
        return self.precision.sqrt().to(self.grid.ik.dtype)

    def whiten(self, state: Tensor) -> Tensor:
        """Return the coefficients in units of their standard deviation."""
        return state * self._inverse_deviation

    def energy(self, state: Tensor) -> Tensor:
        """Return minus the log density, up to a constant, of each state in (..., 2, ky, kx)."""
        return (self.grid.power(state) * self.precision).sum((-3, -2, -1)) / 2


class Prior(Protocol):
    """Says how unlikely a flow is at one instant. It knows nothing of images or of time."""

    def energy(self, state: Tensor, fitted: Gaussian) -> Tensor:
        """Return minus the log density of each state, differentiably.

        `fitted` is the Gaussian fitted to the data. It carries the grid and the flow's scales,
        and the minimiser is preconditioned with it, so a prior should stay near it.
        """
