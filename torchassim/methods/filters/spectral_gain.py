"""The Kalman update (3.11), with the covariance localised in wavenumber.

Localising in space cuts the long reach that continuity gives a velocity, and a few dozen members
cannot span even a small patch. Fourier modes are nearly independent, though, and a ring of them
has thousands of samples. So the covariance is taken as diagonal there, and never formed.
"""

import math

import torch
from torch import Tensor

from torchassim.fields.biot_savart import state_of, state_variance, velocity_of
from torchassim.fields.conjugate_gradients import conjugate_gradients
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.rings import isotropic, power_within
from torchassim.observations.measurement import Measurement


def sampled_variance(anomalies: Tensor, grid: SpectralGrid, window: Tensor) -> Tensor:
    """Return the variance (2, ky, kx) of the coefficients of states, from inside a window."""
    members = len(anomalies)
    variance = isotropic(power_within(window, anomalies, grid).sum(0) / (members - 1), grid)
    drift = (velocity_of(anomalies, grid) * window).sum((-2, -1)) / window.sum().clamp_min(1e-12)
    variance[:, 0, 0] = drift.square().sum(0) / (members - 1)
    return variance


def spectral_increments(
    variance: Tensor, measurement: Measurement, innovations: Tensor, taken: Tensor, iterations: int
) -> Tensor:
    """Return P Hᵀ (H P Hᵀ + R)⁻¹ d for every member at once, by conjugate gradients.

    They solve (I + P^½ Hᵀ R⁻¹ H P^½) z = P^½ Hᵀ R⁻¹ d, and the increment is P^½ z. The innovations
    are those left after the increments `taken`, which are the start, and are not returned again.
    """
    grid = measurement.grid
    per_velocity = state_variance(torch.ones_like(grid.k2), grid)
    root = (variance * math.prod(grid.shape)).sqrt()
    to_state, from_state = (part.to(grid.ik.dtype) for part in (root, root / per_velocity))
    typical = 1 + root.square() / per_velocity * measurement.typical_precision()
    preconditioner = typical.reciprocal().to(grid.ik.dtype)
    count = grid.multiplicity[..., None].expand(2, -1, -1, 2).flatten()

    def pull(values: Tensor) -> Tensor:
        return from_state * state_of(measurement.adjoint(values), grid)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        products = torch.view_as_real(a) * torch.view_as_real(b)
        return (products.flatten(1) @ count)[:, None, None, None]

    def apply(z: Tensor) -> Tensor:
        return pull(measurement.observe(velocity_of(to_state * z, grid))).add_(z)

    target = pull(innovations) - torch.where(root > 0, taken / root, 0)
    solution = conjugate_gradients(apply, target, preconditioner.mul, dot, iterations, floor=1e-30)
    return to_state * solution
