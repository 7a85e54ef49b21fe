"""Velocity from vorticity, divergence and drift, and back.

A *state* is a complex tensor (..., 2, ky, kx): the Fourier coefficients of vorticity and of
divergence. On a periodic box both have zero mean, so the two slots at k = 0 are free. They hold
the uniform drift (u, v), and a whole flow is one tensor.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid


@lru_cache(maxsize=4)
def _kernels(grid: SpectralGrid) -> tuple[Tensor, Tensor]:
    """Return the velocity (2, ky, kx) of a unit mode of vorticity, and that of divergence."""
    d_dx, d_dy = grid.ik * grid.inverse_k2
    mean = (grid.k2 == 0).to(grid.dtype)
    return torch.stack([d_dy + mean, -d_dx]), torch.stack([-d_dx, mean - d_dy])


def biot_savart(state: Tensor, grid: SpectralGrid) -> Tensor:
    """Return the coefficients of the velocity (u, v) of a state.

    Solves -Δψ = ξ and Δφ = ζ, and takes (∂ψ/∂y, -∂ψ/∂x) + ∇φ + drift.
    """
    rotational, divergent = _kernels(grid)
    vorticity_hat, divergence_hat = state.split(1, dim=-3)
    return rotational * vorticity_hat + divergent * divergence_hat


def velocity_of(state: Tensor, grid: SpectralGrid, on: SpectralGrid | None = None) -> Tensor:
    """Return the velocity (..., 2, y, x) of a state, at the cells of its grid or of another."""
    on = on or grid
    return on.to_physical(grid.resample(biot_savart(state, grid), on))


def state_of(velocity: Tensor, grid: SpectralGrid) -> Tensor:
    """Return the state of a periodic velocity: ξ = ∂v/∂x - ∂u/∂y, ζ = ∂u/∂x + ∂v/∂y, the mean."""
    velocity_hat = grid.to_spectral(velocity)
    (u, v), (d_dx, d_dy) = velocity_hat.unbind(-3), grid.ik
    state = torch.stack([d_dx * v - d_dy * u, d_dx * u + d_dy * v], dim=-3)
    return torch.where(grid.k2 > 0, state, velocity_hat)


def drift_of(state: Tensor) -> Tensor:
    """Return the uniform drift as (..., 2, 1, 1)."""
    return state[..., :1, :1].real


def state_variance(velocity_variance: Tensor, grid: SpectralGrid) -> Tensor:
    """Turn the variance of each mode's velocity into that of the state's coefficient."""
    return velocity_variance * torch.where(grid.k2 > 0, grid.k2, 1)
