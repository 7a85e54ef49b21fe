"""How fast a model turns, damps and amplifies small perturbations, by finite differences."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.gradients import all_finite, largest
from torchassim.fields.grid import SpectralGrid

_KRYLOV_DIMENSION = 10
"""Evaluations of the tendency. Set by hand: the extreme eigenvalues of advection and of diffusion
are then found to about a tenth."""
_PERTURBATION, _LEAST_SPEED = 0.02, 0.5
"""The peak of a perturbation over that of the flow, which counts as at least so many cells per
frame. A heuristic: far above rounding, and wide enough to step over a kink such as that of |u|."""


@dataclass(frozen=True)
class Jacobian:
    """The derivative of a tendency about some flows, applied by finite differences."""

    rate: Callable[[Tensor], Tensor]
    """From states to their rates of change."""
    grid: SpectralGrid
    flows: Tensor
    """The states (n, 2, ky, kx)."""
    modes: Tensor
    """1 for the coefficients (2, ky, kx) that may change, otherwise 0."""

    @cached_property
    def states(self) -> Tensor:
        """The flows with faint noise, so that every mode is present and none is at rest."""
        noise = random_flow(self.grid, slope=1, seed=0) * self.modes
        return self.flows + self._amplitude * noise

    @cached_property
    def is_finite(self) -> bool:
        return all_finite(self._projected)

    @cached_property
    def spectral_radius(self) -> float:
        """The fastest rate of any kind, per frame."""
        return largest(self._ritz_values.abs())

    @property
    def growth_rate(self) -> float:
        """The largest real part of an eigenvalue, per frame."""
        return largest(self._ritz_values.real)

    @cached_property
    def shell_growth(self) -> Tensor:
        """The mean growth rate (ky, kx) of a random perturbation in each wavenumber shell."""
        grid = self.grid
        basis, images = self._krylov
        before, change = grid.to_spectral(basis[0]), grid.to_spectral(images[0])
        shell = ((grid.k2 * grid.resolved).sqrt() * (min(grid.size) / (2 * np.pi))).ceil().long()

        def shell_sum(other: Tensor) -> Tensor:
            products = ((before.conj() * other).real * grid.multiplicity).sum((0, 1)).flatten()
            return torch.zeros_like(products).index_add(0, shell.flatten(), products)

        return (shell_sum(change) / shell_sum(before).clamp_min(1e-30))[shell] * grid.resolved

    def damping(self) -> Tensor:
        """Return about the fastest rate (ky, kx) at which each mode is damped, per frame.

        The mean over a shell understates a damping that acts in one place or direction only, so
        all shells are scaled up until the most damped one reaches the most damped eigenvalue.
        A damping that is confined to a small area reaches all modes, and so sets a floor.
        """
        mean = (-self.shell_growth).clamp_min(1e-12) * self.grid.resolved
        fastest = (-self._ritz_values.real).max().to(mean.device)
        return (mean * (fastest / mean.max()).clamp_min(1)).maximum(fastest - 2 * mean.max())

    def _times(self, velocity: Tensor) -> Tensor:
        """Apply it to a perturbation (n, 2, y, x) of the velocity."""
        step = self._amplitude / velocity.abs().max().clamp_min(1e-20)
        moved = self.states + step * state_of(velocity, self.grid) * self.modes
        return velocity_of(self.rate(moved) - self._rate, self.grid) / step

    @cached_property
    def _rate(self) -> Tensor:
        return self.rate(self.states)

    @cached_property
    def _amplitude(self) -> Tensor:
        speed = velocity_of(self.flows, self.grid).abs().max()
        return _PERTURBATION * speed.clamp_min(_LEAST_SPEED * max(self.grid.spacing))

    @cached_property
    def _krylov(self) -> tuple[Tensor, Tensor]:
        """Arnoldi's iteration: an orthonormal basis of velocities, and their images."""
        start = velocity_of(random_flow(self.grid, slope=1, seed=1) * self.modes, self.grid)
        vector = start.expand(len(self.flows), -1, -1, -1)
        basis, images = [], []
        for _ in range(_KRYLOV_DIMENSION):
            basis.append(vector / vector.norm().clamp_min(1e-15))
            images.append(vector := self._times(basis[-1]))
            known = torch.stack(basis).flatten(1)
            for _ in range(2):  # The second pass removes what rounding leaves of the first.
                vector = vector - (known @ vector.flatten() @ known).view_as(vector)
        return torch.stack(basis), torch.stack(images)

    @cached_property
    def _projected(self) -> Tensor:
        basis, images = self._krylov
        return (basis.flatten(1) @ images.flatten(1).T).detach().cpu()

    @cached_property
    def _ritz_values(self) -> Tensor:
        """Estimates of the outermost eigenvalues. They can be had only if it `is_finite`."""
        values: Tensor = torch.linalg.eigvals(self._projected)
        return values


def random_flow(grid: SpectralGrid, slope: float, seed: int) -> Tensor:
    """Return a fixed state whose energy spectrum falls as k^-slope, and whose peak speed is 1."""
    white = torch.tensor(_white_noise(grid.shape, seed), device=grid.device, dtype=grid.dtype)
    k2 = (grid.k2 * (max(grid.size) / (2 * np.pi)) ** 2).clamp_min(1)
    white_hat = grid.to_spectral(white)
    velocity = grid.to_physical(white_hat.sgn() * k2 ** (-(slope + 1) / 4) * grid.resolved)
    return state_of(velocity / velocity.abs().max(), grid) * grid.resolved


@lru_cache(maxsize=4)
def _white_noise(shape: tuple[int, int], seed: int) -> np.ndarray:
    """NumPy draws it, so that it is the same on all devices and `torch.func.vmap` allows it."""
    return np.random.default_rng(seed).standard_normal((2, *shape))
