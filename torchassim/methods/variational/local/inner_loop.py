"""One Gauss-Newton step of a local fit, by preconditioned conjugate gradients."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.fields.conjugate_gradients import conjugate_gradients
from torchassim.fields.local_mean import positive_blur
from torchassim.fields.resize import resize
from torchassim.fields.stencils import difference_directions
from torchassim.methods.variational.local.coupling import Coupling
from torchassim.observations.base import Quadratic
from torchassim.priors.local import LocalPrior

_BANDS = 3
"""Each is an octave below the one before, and is worked on cells twice as wide."""
_TYPICAL_WAVE = 0.4
"""The wavenumber that stands for a band, as a share of the largest that its cells hold."""
_LEAST_DATA = 0.05
"""As a share of the mean. It keeps the steps modest in gaps."""


def minimise(
    start: Tensor,
    observed: Quadratic,
    priors: Sequence[LocalPrior],
    coupling: Coupling,
    steps: int,
) -> Tensor:
    """Return the velocities (state, 2, y, x) after so many steps towards the least cost."""

    def prior_gradient(velocity: Tensor) -> Tensor:
        terms = zip(priors, coupling.terms(velocity), strict=True)
        return coupling.adjoint([prior.gradient(term) for prior, term in terms])

    def hessian(change: Tensor) -> Tensor:
        return observed.add_curvature(change, prior_gradient(change))

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return torch.dot(a.flatten(), b.flatten())

    descent = -observed.slope(start) - prior_gradient(start)
    precondition = Preconditioner(observed.diagonal(), priors, coupling)
    return start + conjugate_gradients(hessian, descent, precondition, steps, dot)


def cost_terms(
    velocity: Tensor, observed: Quadratic, priors: Sequence[LocalPrior], coupling: Coupling
) -> dict[str, float]:
    """Return the parts of the cost. That of the images is 0 where they were linearised."""
    terms = zip(priors, coupling.terms(velocity), strict=True)
    energies = [prior.energy(term) for prior, term in terms]
    data = float(observed.cost(velocity))
    return {"data": data, "prior": energies[0], "model_error": sum(energies[1:])}


class Preconditioner:
    """An approximate inverse of the Hessian, for data and priors that change from place to place.

    If they were the same everywhere, the Hessian would be diagonal in Fourier modes and in the
    coupling's modes in time. That inverse is split into three bands of wavenumbers, and each band
    is scaled by how much softer than usual its waves are at each place. Its results hold no wave
    beyond `k_max`, and no divergence unless the priors have it.
    """

    def __init__(self, data: Tensor, priors: Sequence[LocalPrior], coupling: Coupling) -> None:
        """`data` (y, x) is the mean curvature of the data term for one component in each cell."""
        grid, parts = priors[0].grid, priors[0].parts
        self._grid, cell = grid, math.prod(grid.spacing)
        self._basis, weights = coupling.modes(data)
        sizes = torch.stack([prior.size().mean(0) for prior in priors])
        stiffness = cell * torch.einsum("tm,tpyx->mpyx", weights, sizes)
        usual_data = data.mean().clamp_min(1e-12)
        usual = stiffness.log().mean((2, 3), keepdim=True).exp()
        roughness = priors[0].symbols(grid.k).square().sum(0)
        inverse = (grid.k2 < priors[0].k_max ** 2) / (usual_data + usual * roughness)
        self._mean = 1 / usual_data
        x, y = difference_directions(grid) if parts == 2 else grid.k * grid.inverse_k2.sqrt()
        self._polarisation = 1j * torch.stack([torch.stack([-y, x]), torch.stack([x, y])])[:parts]
        nyquist = math.pi / max(grid.spacing)
        level = (torch.log2(nyquist**2 / grid.k2.clamp_min(1e-30)) / 2 - 1).clamp(0, _BANDS - 1)
        self._bands = []
        for band in range(_BANDS):
            shape = tuple(2 * math.ceil(side / 2 ** (band + 1)) for side in grid.shape)
            k = _TYPICAL_WAVE * nyquist / 2**band
            share = (1 - (level - band).abs()).clamp_min(0)
            root = _lowest((share * inverse).sqrt(), shape).to(grid.ik.dtype)
            near = positive_blur(resize(data, shape), 1.0) + _LEAST_DATA * usual_data
            typical = k**6 * (1 + (priors[0].cutoff * k) ** 2) ** 2
            scale = (usual_data + usual * typical) / (near + resize(stiffness, shape) * typical)
            self._bands.append((root, scale))

    def __call__(self, residual: Tensor) -> Tensor:
        in_modes = (self._basis @ residual.flatten(1)).view_as(residual)
        residual_hat = self._grid.to_spectral(in_modes)
        along, across = self._polarisation.conj().resolve_conj().unbind(1)
        parts_hat = (along * residual_hat[:, :1]).addcmul_(across, residual_hat[:, 1:])
        total = torch.zeros_like(parts_hat)
        for root, scale in self._bands:
            shape = scale.shape[2:]
            waves = torch.fft.irfft2(root * _lowest(parts_hat, shape), s=shape, norm="forward")
            scaled = torch.fft.rfft2(waves.mul_(scale), norm="forward").mul_(root)
            rows, columns = shape[0] // 2, root.shape[-1]
            total[..., :rows, :columns] += scaled[..., :rows, :]
            total[..., -rows:, :columns] += scaled[..., rows:, :]
        step_hat = self._polarisation[0] * total[:, :1]
        if len(self._polarisation) == 2:
            step_hat.addcmul_(self._polarisation[1], total[:, 1:])
        step_hat[..., 0, 0] = self._mean * residual_hat[..., 0, 0]
        step = self._grid.to_physical(step_hat)
        return (self._basis.T @ step.flatten(1)).view_as(step)


def _lowest(values_hat: Tensor, shape: Sequence[int]) -> Tensor:
    """Return the modes that a grid of this shape holds."""
    if shape[0] == values_hat.shape[-2]:
        return values_hat[..., : shape[1] // 2 + 1]
    rows, kept = shape[0] // 2, values_hat[..., : shape[1] // 2 + 1]
    return torch.cat([kept[..., :rows, :], kept[..., -rows:, :]], dim=-2)
