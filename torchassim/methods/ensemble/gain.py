"""The Kalman update (3.11), solved for combinations of the members or localised in wavenumber.

With anomalies X, what they look like Y = R^-½ H X, and the members' whitened innovations D, the
increments are X W, where ((N - 1) I + YᵀY) W = YᵀD. Only N x N matrices are formed.

Localising in space cuts the long reach that continuity gives a velocity, and a few dozen members
cannot span even a small patch. Fourier modes are nearly independent, though, and a shell of them
has thousands of samples. So `spectral_increments` takes the covariance as diagonal there, and
never forms it.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.biot_savart import state_of, state_variance, velocity_of
from torchassim.fields.conjugate_gradients import conjugate_gradients
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.rings import isotropic, power_within
from torchassim.observations.measurement import Measurement

_BLOCK = 2  # Cells, each way, that share a local solve. A heuristic.
_NUMBERS_PER_STRIP = 2**24  # It bounds the memory: 64 MB for an array in single precision.


def global_increments(anomalies: Tensor, observed: Tensor, innovations: Tensor) -> Tensor:
    """Return each member's increment, from one solve for the whole frame."""
    observed, innovations = observed.flatten(1), innovations.flatten(1)
    weights = _solve(observed @ observed.T, observed @ innovations.T, leave_out=False)
    return torch.tensordot(weights.T.to(anomalies.dtype), anomalies, dims=1)


def local_increments(
    anomalies: Tensor, observed: Tensor, innovations: Tensor, radius: float
) -> Tensor:
    """Return each member's increment, from solves that weigh data by a Gaussian of `radius` cells.

    All three are (members, channels, y, x). The weights are interpolated between the solves.
    """
    members, _, rows, columns = anomalies.shape
    block = max(_BLOCK, round(radius))
    reach = math.floor(2.7 * radius / block)
    taper = [math.exp(-0.5 * (step * block / radius) ** 2) for step in range(1, reach + 1)]
    halo = (reach + 1) * block
    height = block * max(8, _NUMBERS_PER_STRIP * block // (2 * members**2 * columns))
    increments = torch.empty_like(anomalies)
    for top in range(0, rows, height):  # In strips, to bound memory.
        first, end = max(0, top - halo), top + height
        strip = (part[..., first : end + halo, :] for part in (anomalies, observed, innovations))
        solved = _strip(*strip, block=block, taper=taper)
        increments[..., top:end, :] = solved[..., top - first : end - first, :]
    return increments


def _strip(*fields: Tensor, block: int, taper: list[float]) -> Tensor:
    members, _, rows, columns = fields[0].shape
    anomalies, observed, innovations = (
        F.pad(part, (0, -columns % block, 0, -rows % block)) for part in fields
    )
    basis, targets = _patches(observed, block, 0), _patches(innovations, block, 0)
    sums = _tapered(basis @ torch.cat([basis, targets], dim=-2).mT, taper)
    weights = _solve(sums[..., :members], sums[..., members:], leave_out=True)
    return _combine(anomalies, weights, block)[..., :rows, :columns]


def _patches(fields: Tensor, block: int, rim: int) -> Tensor:
    """Return (block row, block column, member, value) for blocks with a rim of cells round them."""
    side = block + 2 * rim
    windows = F.pad(fields, (rim,) * 4).unfold(2, side, block).unfold(3, side, block)
    return windows.permute(2, 3, 0, 1, 4, 5).flatten(3)


def _tapered(sums: Tensor, taper: list[float]) -> Tensor:
    """Add to each block's sums those of its neighbours, weighted by distance."""
    for _ in range(2):
        total = sums.clone()
        for step, weight in enumerate(taper, start=1):
            total[step:].add_(sums[:-step], alpha=weight)
            total[:-step].add_(sums[step:], alpha=weight)
        sums = total.transpose(0, 1)
    return sums


def _solve(gram: Tensor, right_side: Tensor, leave_out: bool) -> Tensor:
    """Return W (..., anomaly, member). With `leave_out`, no member's gain has seen that member.

    A gain that has seen a member fits it too well, and the spread would shrink below the error.
    """
    members = gram.shape[-1]
    size = gram.diagonal(0, -2, -1).mean(-1)[..., None, None]
    ridge = members - 1 + 1e-4 * size  # The second term keeps single precision enough.
    # Anomalies sum to zero, so the constant vector does nothing. `size` keeps it from dominating.
    eye = torch.eye(members, device=gram.device, dtype=gram.dtype)
    inverse = torch.linalg.inv_ex(gram + ridge * eye + size / members).inverse
    inverse = inverse - 1 / (members * (ridge + size))
    weights = inverse @ right_side
    if not leave_out:
        return weights
    # Holding member i's own weight at zero is a correction of rank one.
    mean = weights.mean(-1, keepdim=True)
    own = (weights - mean).diagonal(0, -2, -1) / inverse.diagonal(0, -2, -1)
    correction = inverse * own.unsqueeze(-2)
    return weights - correction + correction.mean(-1, keepdim=True)


def _combine(anomalies: Tensor, weights: Tensor, block: int) -> Tensor:
    """Apply each block's weights under a tent, and add the overlapping results."""
    members, channels, rows, columns = anomalies.shape
    rim = (block + 1) // 2
    side = block + 2 * rim
    offsets = torch.arange(side, device=weights.device, dtype=weights.dtype) - (side - 1) / 2
    tent = (1 - offsets.abs() / block).clamp_min(0)
    pieces = weights.mT @ _patches(anomalies, block, rim)
    pieces = pieces.unflatten(-1, (channels, side, side)) * (tent * tent[:, None])
    total = F.fold(pieces.flatten(2).flatten(0, 1).T, (rows, columns), side, 1, rim, block)
    return total.unflatten(0, (members, channels))


def sampled_variance(anomalies: Tensor, grid: SpectralGrid, taper: Tensor) -> Tensor:
    """Return the variance (2, ky, kx) of the coefficients of states, from inside a taper."""
    members = len(anomalies)
    variance = isotropic(power_within(taper, anomalies, grid).sum(0) / (members - 1), grid)
    drift = (velocity_of(anomalies, grid) * taper).sum((-2, -1)) / taper.sum().clamp_min(1e-12)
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

    def adjoint(values: Tensor) -> Tensor:
        return from_state * state_of(measurement.adjoint(values), grid)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        products = torch.view_as_real(a) * torch.view_as_real(b)
        return (products.flatten(1) @ count)[:, None, None, None]

    def apply(z: Tensor) -> Tensor:
        return adjoint(measurement.observe(velocity_of(to_state * z, grid))).add_(z)

    target = adjoint(innovations) - torch.where(root > 0, taken / root, 0)
    return to_state * conjugate_gradients(apply, target, preconditioner.mul, iterations, dot)
