"""Where a vortex set fits worst, and the mean shift that takes particles there."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.blobs import LOG_RADIUS
from torchassim.motion.vortex_fit.cells import Cells
from torchassim.motion.vortex_fit.least_squares import Solution
from torchassim.motion.vortex_fit.vortex_set import KINDS

_SHIFTS = 5  # Steps of the mean shift. A heuristic.


@dataclass(frozen=True)
class ErrorMap:
    """What the cost would gain from a small eddy, or a small outflow, at each cell and width."""

    cells: Cells
    widths: Tensor
    gains: Tensor
    """(kind, width, y, x), in the order of `KINDS`."""
    strengths: Tensor
    """The same: that of the particle, of radius √2 times the width, which would explain it."""

    @classmethod
    def of(cls, solution: Solution) -> "ErrorMap":
        """Match the gradient of the images' cost with ∇⊥G and ∇G, for Gaussians G.

        Unlike a particle, these have no far field, so each answers only to what is near it.
        """
        cells, grid = solution.problem.cells, solution.problem.cells.grid
        cell, side = max(grid.spacing), math.sqrt(math.prod(solution.vortex_set.basis.shape))
        count = max(1, 1 + math.floor(math.log(side / 8 / cell, 1.5)))
        widths = cell * 1.5 ** torch.arange(count, device=grid.device, dtype=torch.float32)
        blurs = torch.exp(-0.5 * widths[:, None, None] ** 2 * grid.k2)
        precision = (cells.curvature[0, 0] + cells.curvature[1, 1])[None] / 2
        fields = torch.cat([cells.cost_gradient(solution.values)[:2], precision]).float()
        u_hat, v_hat, precision_hat = grid.to_spectral(cells.on_grid(fields))
        d_dx, d_dy = grid.ik
        matched = torch.stack([d_dx * v_hat - d_dy * u_hat, d_dx * u_hat + d_dy * v_hat])
        response = grid.to_physical(blurs * matched[:, None])
        known = grid.to_physical(blurs * precision_hat).clamp_min(0) + 0.05 * precision.mean()
        variance = known * math.prod(grid.spacing) / (8 * math.pi * widths[:, None, None] ** 4)
        gains = response.square() / (2 * variance + 1e-30) * cells.seen
        strengths = -4 * math.pi * widths[:, None, None] ** 2 * response / (known + 1e-30)
        return cls(cells, widths, gains, strengths)

    def seeds(self, vacancies: dict[str, int], most: int, least: float) -> tuple[Tensor, list[str]]:
        """Return new particles at the highest peaks that lie apart, and their kinds.

        `vacancies` limits each kind, and a peak must gain more than `least`.
        """
        # The gain grows with the width for ever. Divided thus, it peaks near a vortex's own width.
        merit = self.gains / self.widths[:, None, None] ** 1.5 * (self.gains > least)
        merit = (merit * (merit == F.max_pool2d(merit, 3, 1, 1)))[..., self.cells.seen]
        blobs, kinds, vacancies = self.cells.points.new_zeros(0, 4), list[str](), dict(vacancies)
        for _ in range(most):
            merit = merit * merit.new_tensor([vacancies[kind] > 0 for kind in KINDS])[:, None, None]
            if merit.max() <= 0:
                break
            kind, width, cell = map(int, torch.unravel_index(merit.argmax(), merit.shape))
            centre, radius = self.cells.points[:, cell], math.sqrt(2) * self.widths[width].double()
            seed = torch.cat([centre, torch.stack([0 * radius, radius.log()])])
            blobs, kinds = torch.cat([blobs, seed[None]]), [*kinds, KINDS[kind]]
            distance = (self.cells.points - centre[:, None]).norm(dim=0)
            merit = merit * (distance > radius + 2 * self.widths[:, None])
            vacancies[KINDS[kind]] -= 1
        return self.climbed(blobs, kinds, reach=0.4), kinds

    def climbed(self, blobs: Tensor, kinds: list[str], reach: float) -> Tensor:
        """Move particles up the error of their kind and width, seen within `reach` radii.

        Each gets the strength that is missing where it ends.
        """
        radii, points = blobs[:, LOG_RADIUS].exp(), self.cells.points
        nearest = (radii[:, None] / math.sqrt(2) / self.widths).log().abs().argmin(1)
        kind = nearest.new_tensor([KINDS.index(kind) for kind in kinds])
        error = self.gains[kind, nearest][:, self.cells.seen].double()
        centres = mean_shift(blobs[:, :2], reach * radii, points, error)
        cell = (points - centres[..., None]).square().sum(1).argmin(1, keepdim=True)
        strengths = self.strengths[kind, nearest][:, self.cells.seen].gather(1, cell)
        return torch.cat([centres, strengths.double(), blobs[:, LOG_RADIUS, None]], dim=1)


def mean_shift(centres: Tensor, widths: Tensor, points: Tensor, density: Tensor) -> Tensor:
    """Move centres (count, 2) towards modes of their densities (count, points) on some points.

    Each step goes to the density's centroid under a Gaussian window of the centre's width.
    """
    for _ in range(_SHIFTS):
        distance = (points - centres[..., None]).square().sum(1) / widths[:, None] ** 2
        centres = ((density + 1e-30).log() - distance / 2).softmax(1) @ points.T
    return centres
