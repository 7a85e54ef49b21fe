"""A velocity that is known in part of a box, continued smoothly through the rest."""

from torch import Tensor

from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.conjugate_gradients import conjugate_gradients
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import matern

_LENGTHS, _SLOPE = (30.0, 10.0), 4.0
_NOISE = 1e-4
"""As a share of the variance of the longest waves. It bounds the condition number."""
_STEPS = 80
_LEAST_SHARE = 1e-3


def kriged(velocity: Tensor, known: Tensor, shares: Tensor, grid: SpectralGrid) -> Tensor:
    """Return states that have these velocities (n, 2, y, x) where `known` (y, x) is 1.

    `shares` (2,) are those of vorticity and of divergence in the variance. One steep spectrum would
    take thousands of steps, so each pass fits a shorter one to what the last has left.
    """
    mean = (velocity * known).sum((2, 3), keepdim=True) / known.sum().clamp_min(1)
    states = state_of(mean.expand_as(velocity), grid)
    for length in _LENGTHS:
        spectrum = matern(grid.k2, length, _SLOPE, grid.area) * grid.resolved
        prior = shares.clamp_min(_LEAST_SHARE)[:, None, None] * spectrum / spectrum[0, 0]
        prior[:, 0, 0] = 1
        states = states + _likeliest(velocity - velocity_of(states, grid), known, prior, grid)
    return states


def _likeliest(velocity: Tensor, known: Tensor, prior: Tensor, grid: SpectralGrid) -> Tensor:
    def filtered(field: Tensor, gain: Tensor) -> Tensor:
        return known * velocity_of(gain * state_of(field, grid), grid)

    # The preconditioner is the inverse for a box that is known all over, times the noise.
    weights = conjugate_gradients(
        lambda field: filtered(field, prior) + _NOISE * field,
        known * velocity,
        lambda field: field - filtered(field, prior / (prior + _NOISE)),
        _STEPS,
    )
    return prior * state_of(weights, grid)
