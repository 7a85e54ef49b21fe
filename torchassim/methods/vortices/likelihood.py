"""The brightness likelihood (30) of samples, on normal equations per cell."""

import torch
from torch import Tensor

from torchassim.fields.blobs import LOG_RADIUS
from torchassim.motion.vortex_fit.cells import Cells
from torchassim.motion.vortex_fit.least_squares import Solution
from torchassim.motion.vortex_fit.vortex_set import VORTEX, Pattern

_VALUES_AT_ONCE = 2**19


def on_regions(cells: Cells, pattern: Pattern, reach: float | None) -> Cells:
    """Return the cells of R in (27): those within `reach` radii of a vortex. None keeps all."""
    if reach is None:
        return cells
    vortices = pattern.of(VORTEX)
    distance = (cells.points - vortices[:, :2, None]).norm(dim=1)
    return cells.weighted((distance <= reach * vortices[:, LOG_RADIUS, None].exp()).any(0))


def log_likelihood(cells: Cells, pattern: Pattern, vectors: Tensor) -> Tensor:
    """Return (samples,), up to a constant, for these parameters of a pattern."""
    cells = cells.single()
    costs = [
        cells.cost(pattern.with_vector(some).values(cells.points, cells.channels))
        for some in _chunks(vectors, cells)
    ]
    return -torch.cat(costs)


def linear_log_likelihood(fit: Solution, vectors: Tensor) -> Tensor:
    """Return the same for a velocity that follows the parameters linearly, about a fit."""
    cells = fit.problem.cells.single()
    jacobian = fit.pattern.single().jacobian(cells.points, cells.channels).flatten(1)
    costs = [
        cells.cost(fit.values.float() + (some @ jacobian).unflatten(1, (cells.channels, -1)))
        for some in _chunks(vectors - fit.pattern.vector(), cells)
    ]
    return -torch.cat(costs)


def _chunks(vectors: Tensor, cells: Cells) -> tuple[Tensor, ...]:
    return vectors.float().split(max(1, _VALUES_AT_ONCE // cells.reference.numel()))
