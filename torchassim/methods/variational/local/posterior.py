"""The posterior of a local fit, wave by wave.

A wave of wavenumber k is decided by the data within about 1/k of a place. Taking those data, and
the prior of that place, to hold everywhere makes each wave a small problem in time alone. Summing
over the waves gives the variance of the velocity, and the degrees of freedom that MacKay's update
needs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.fields.local_mean import positive_blur
from torchassim.fields.resize import resize
from torchassim.methods.variational.local.coupling import Coupling
from torchassim.priors.local import LocalPrior

_BANDS_PER_OCTAVE = 1.5
_DIRECTIONS = 6
_REACH = 0.5
"""Width of the Gaussian over which a wave gathers data, in radians of its phase."""
_SHOT_NOISE_WINDOW = 4.0
"""In cells."""
_CELLS_PER_PARTICLE = 9 / 4
"""The tent that averages pixels into cells spreads a point over this many, in effect."""


class Posterior(NamedTuple):
    variance: Tensor
    """(state, 2, y, x): of u and v."""
    freedom: list[Tensor]
    """(n, part, y, x) for each term of the prior: values that the data decide, per unit area."""


def directions(like: Tensor) -> Tensor:
    """Return unit vectors (2, direction) that cover half a turn evenly."""
    angle = math.pi / _DIRECTIONS * torch.arange(_DIRECTIONS, device=like.device, dtype=like.dtype)
    return torch.stack([angle.cos(), angle.sin()])


def saturated(curvature: Tensor, variance: Tensor) -> Tensor:
    """Return the curvature (n, 3, y, x) of evenly spread data that would tell as much as these.

    However bright a particle is, it gives the velocity at one point only. One whose precision is d
    counts as d / (1 + d σ²) in a flow that is known to σ², and the shot noise of the curvature
    gives the typical d: its variance over its mean.
    """
    cells = (curvature[:, 0] + curvature[:, 2]) / 2
    mean = positive_blur(cells, _SHOT_NOISE_WINDOW)
    scatter = positive_blur((cells - mean).square(), _SHOT_NOISE_WINDOW)
    particle = _CELLS_PER_PARTICLE * scatter / mean.clamp_min(1e-20)
    return curvature / (1 + particle * resize(variance.mean(1), cells.shape[1:]))[:, None]


def local_posterior(
    curvatures: Sequence[Tensor],
    priors: Sequence[LocalPrior],
    coupling: Coupling,
    shape: tuple[int, int],
) -> Posterior:
    """Return it on cells of this shape, given the data's curvatures (n, 3, y, x) in each cell.

    They are as `Coupling.posterior` takes the data.
    """
    grid, parts, k_max = priors[0].grid, priors[0].parts, priors[0].k_max
    curvature, counts = curvatures[0], list(map(len, curvatures))
    density = torch.cat([resize(part, shape) for part in curvatures]) / math.prod(grid.spacing)
    unit = directions(curvature)
    # The velocity of a wave of vorticity lies along its crests, and that of divergence across.
    x, y = torch.stack([torch.stack([-unit[1], unit[0]]), unit], dim=1)[:, :parts].flatten(1)
    along = torch.stack([x * x, 2 * x * y, y * y], dim=1)
    variance = curvature.new_zeros(len(curvature), 2, math.prod(shape))
    freedom = [curvature.new_zeros(*prior.precision.shape[:2], *shape) for prior in priors]
    octaves = math.log2(k_max * max(grid.size) / math.pi)
    for band in range(math.ceil(octaves * _BANDS_PER_OCTAVE)):
        outer, k, inner = (k_max / 2 ** ((band + n / 2) / _BANDS_PER_OCTAVE) for n in range(3))
        waves = (outer**2 - inner**2) / (4 * math.pi * _DIRECTIONS)  # Per unit area.
        gathered = positive_blur(density, _REACH / k * shape[0] / grid.size[0])
        data = (along @ gathered.flatten(2)).clamp_min(0).view(len(density), parts, -1, *shape)
        stiffness = [prior.of_waves(k * unit, shape) for prior in priors]
        found = coupling.posterior(data.split(counts), stiffness)
        variance += waves * along[:, ::2].T @ found.variance.flatten(1, 2).flatten(2)
        for total, share in zip(freedom, found.freedom, strict=True):
            total.add_(share.sum(2), alpha=waves)
    return Posterior(variance.unflatten(-1, shape), freedom)
