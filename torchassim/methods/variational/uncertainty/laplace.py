"""A local Laplace approximation: the posterior variance of the velocity, wave by wave.

A wave of wavenumber k is decided by the data within about 1/k of a place. Taking those data to hold
everywhere makes each wave a scalar Markov chain in time, whose variance a Kalman smoother gives.
Where the data are the same everywhere and the model only turns phases, this is exact.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchassim.dynamics.timing import Timing, per_pair
from torchassim.fields.grid import SpectralGrid
from torchassim.priors.base import Gaussian

_BANDS_PER_OCTAVE = 2
_DIRECTIONS = 4
_REACH = 0.5
"""Width of the Gaussian over which a wave gathers data, in radians of its phase."""


def local_variance(
    curvature: Tensor, background: Gaussian, model_error: Gaussian, timing: Timing
) -> tuple[Tensor, Tensor]:
    """Return the variances (time, 2, y, x) of u and v, and the part that is flow left unseen.

    The rest is noise of the data. `curvature` (time, 3, y, x) is that of `NormalEquations`.
    """
    grid = background.grid
    steps = torch.arange(_DIRECTIONS, device=grid.device, dtype=curvature.dtype)
    angle = math.pi / _DIRECTIONS * (steps + 0.5)
    cos, sin = angle.cos(), angle.sin()
    along = torch.stack([cos * cos, 2 * cos * sin, sin * sin], dim=1)
    shares = along[:, ::2] / _DIRECTIONS
    curvature_hat = grid.to_spectral(curvature * math.prod(grid.shape))
    total = curvature.new_zeros(2, len(curvature), 2, *grid.shape)
    for wavenumber, modes, flow, error in _bands(background, model_error):
        near = _positive_blur(grid, _REACH / wavenumber) if wavenumber else grid.k2 == 0
        gathered = grid.to_physical(curvature_hat * near)
        precision = torch.einsum("dc,tcyx->tdyx", along, gathered).clamp_min(0)
        links = 1 / (error * per_pair(timing.spans, precision))
        variance = chain_variances(precision + 1 / (flow * timing.chain), links)[0]
        parts = torch.stack([variance, variance * (variance / flow).clamp_max(1)])
        total += torch.einsum("dc,ptdyx->ptcyx", modes * shares, parts)
    return total[0], total[1]


def chain_variances(own: Tensor, links: Tensor) -> tuple[Tensor, Tensor]:
    """Return the variances of xₜ and of xₜ₊₁ - xₜ, for the cost Σ own xₜ² + links (xₜ₊₁ - xₜ)².

    These are the information filters in both directions. With no links, the times are independent.
    """
    forward, backward = own.clone(), own.clone()
    for early, late in enumerate(reversed(range(len(links)))):
        forward[early + 1].addcmul_(forward[early], links[early] / (forward[early] + links[early]))
        after = backward[late + 1]
        backward[late].addcmul_(after, links[late] / (after + links[late]))
    across = 1 / (1 / forward[: len(links)] + 1 / backward[1 : len(links) + 1])
    return 1 / (forward + backward - own), 1 / (links + across)


def _positive_blur(grid: SpectralGrid, width: float) -> Tensor:
    """Return the symbol of diffusion between cells. A narrow Gaussian would ring into the gaps."""
    (dy, dx), (kx, ky) = grid.spacing, grid.k
    return torch.exp(width**2 * (((kx * dx).cos() - 1) / dx**2 + ((ky * dy).cos() - 1) / dy**2))


def _bands(background: Gaussian, model_error: Gaussian) -> Iterator[tuple[float, ...]]:
    """Yield each band's wavenumber, its modes, and one mode's variance of flow and of model error.

    The first band is the drift. Vorticity and divergence have bands of their own.
    """
    grid = background.grid
    k2, count = grid.k2.cpu().double(), grid.multiplicity.cpu().double()
    band = (torch.log2(grid.k_max**2 / k2.clamp_min(1e-30)) * _BANDS_PER_OCTAVE / 2).long()
    variances = torch.stack([background.variance, model_error.variance], dim=1).cpu().double()
    for part in variances / torch.where(k2 > 0, k2, 1):
        for index in band[part[0] > 0].unique():
            weight = count * (part[0] > 0) * (band == index)
            modes = float(weight.sum())
            flow, error = ((weight * part).sum((1, 2)) / modes).tolist()
            yield math.sqrt((weight * k2).sum() / modes), modes, flow, error
