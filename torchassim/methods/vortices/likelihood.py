"""The brightness likelihood (30) of samples, on normal equations per cell."""

import torch
from torch import Tensor

from torchassim.fields.blobs import LOG_RADIUS
from torchassim.motion.vortex_fit.cells import Cells
from torchassim.motion.vortex_fit.least_squares import Solution
from torchassim.motion.vortex_fit.vortex_set import VORTEX, VortexSet

_VALUES_AT_ONCE = 2**19  # It bounds the memory: 2 MB for an array.


def on_regions(cells: Cells, vortex_set: VortexSet, reach: float | None) -> Cells:
    """Return the cells of R in (27): those within `reach` radii of a vortex. None keeps all."""
    if reach is None:
        return cells
    vortices = vortex_set.of(VORTEX)
    distance = (cells.points - vortices[:, :2, None]).norm(dim=1)
    return cells.weighted((distance <= reach * vortices[:, LOG_RADIUS, None].exp()).any(0))


def log_likelihood(cells: Cells, vortex_set: VortexSet, vectors: Tensor) -> Tensor:
    """Return (samples,), up to a constant, for these parameters of a vortex set."""
    cells = cells.as_float32()
    costs = [
        cells.cost(vortex_set.with_vector(some).values(cells.points, cells.channels))
        for some in _chunks(vectors, cells)
    ]
    return -torch.cat(costs)


def linear_log_likelihood(fit: Solution, vectors: Tensor) -> Tensor:
    """Return the same for a velocity that follows the parameters linearly, about a fit."""
    cells = fit.problem.cells.as_float32()
    jacobian = fit.vortex_set.as_float32().jacobian(cells.points, cells.channels).flatten(1)
    costs = [
        cells.cost(fit.values.float() + (some @ jacobian).unflatten(1, (cells.channels, -1)))
        for some in _chunks(vectors - fit.vortex_set.vector(), cells)
    ]
    return -torch.cat(costs)


def _chunks(vectors: Tensor, cells: Cells) -> tuple[Tensor, ...]:
    return vectors.float().split(max(1, _VALUES_AT_ONCE // cells.reference.numel()))
