"""Which particles there are: births where the fit is poor, deaths, and moves."""

import math
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.blobs import LOG_RADIUS
from torchassim.motion.vortex_fit.cells import Cells
from torchassim.motion.vortex_fit.least_squares import Problem, Solution
from torchassim.motion.vortex_fit.vortex_set import KINDS, VortexSet

_SHIFTS = 5  # Steps of the mean shift. A heuristic.
# Heuristics.
_SIGNIFICANT = 25.0
"""The log likelihood that a particle must gain. The best of all places gains about 10 on noise."""
_SHARE = 0.02
"""A particle must also explain this share of what is left, or real flows would take hundreds."""
_ITERATIONS = 6  # Of Levenberg-Marquardt.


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


@dataclass(frozen=True)
class CountLimits:
    """How many particles of each kind there are to be."""

    exactly: dict[str, int | None]
    """None leaves the number to the data."""
    most: int

    def vacancies(self, vortex_set: VortexSet, kind: str) -> int:
        given = self.exactly[kind]
        return (self.most if given is None else given) - len(vortex_set.rows(kind))


def _tempered(problem: Problem, vortex_set: VortexSet) -> tuple[Problem, float]:
    """Return the problem, its images trusted as far as the vortices fit, and a particle's penalty.

    What the particles cannot describe counts as more noise, as in a quasi-likelihood.
    """
    cells = problem.cells
    misfit, expected = cells.misfit(vortex_set.values(cells.points, cells.channels))
    excess = max(1.0, misfit / max(expected, 1.0))
    penalty = max(_SIGNIFICANT * min(excess, 2.0), _SHARE * misfit) / excess
    return replace(problem, cells=cells.weighted(1 / excess)), penalty


def search(problem: Problem, vortex_set: VortexSet, limits: CountLimits, rounds: int) -> Solution:
    """Fit a vortex set, and change its particles for at most so many rounds."""
    for turn in range(max(rounds, 1)):
        trusted, penalty = _tempered(problem, vortex_set)
        if turn == 0 and penalty < _SIGNIFICANT:  # The guess may be poor, and not the model.
            vortex_set = trusted.solve(vortex_set, _ITERATIONS).vortex_set
            trusted, penalty = _tempered(problem, vortex_set)
        current = trusted.solve(vortex_set, _ITERATIONS)
        if not rounds:
            break
        current = _pruned(current, limits, penalty)
        errors = ErrorMap.of(current)
        better = _grown(current, errors, limits, penalty) or _moved(current, errors, penalty)
        if better is None:
            break
        current, vortex_set = better, better.vortex_set
    return current


def _grown(
    current: Solution, errors: ErrorMap, limits: CountLimits, penalty: float
) -> Solution | None:
    """Return the fit with more particles, if they are worth their penalty or were asked for."""
    vortex_set, problem = current.vortex_set, current.problem
    most = 2 + len(vortex_set) // 2
    required = {k: limits.vacancies(vortex_set, k) * (limits.exactly[k] is not None) for k in KINDS}
    blobs, kinds = errors.seeds(required, most, least=0.0)
    if kinds:
        return problem.solve(vortex_set.adding(blobs, kinds), _ITERATIONS)
    vacancies = {kind: limits.vacancies(vortex_set, kind) for kind in KINDS}
    blobs, kinds = errors.seeds(vacancies, most, least=penalty / 2.5)
    if not kinds:
        return None
    # One step shows which seeds are worth the trouble of more.
    seeded = problem.solve(vortex_set.adding(blobs, kinds), 1)
    seeds = range(len(vortex_set), len(seeded.vortex_set))
    useless = [row for row in seeds if seeded.worth[row] < penalty / 2]
    if len(useless) == len(kinds):
        return None
    tried = _pruned(problem.solve(seeded.vortex_set.without(useless), _ITERATIONS), limits, penalty)
    added = len(tried.vortex_set) - len(vortex_set)
    return tried if current.cost - tried.cost > penalty * max(added, 1) else None


def _pruned(solution: Solution, limits: CountLimits, penalty: float) -> Solution:
    """Take out particles that are not worth their penalty, the least first."""
    while len(solution.vortex_set):
        vortex_set, worth = solution.vortex_set, solution.worth.tolist()
        free = [row for row, kind in enumerate(vortex_set.kinds) if limits.exactly[kind] is None]
        weak = sorted((row for row in free if worth[row] < penalty), key=worth.__getitem__)
        # Two particles that stand in for each other both look weak, so a batch may fail.
        for count in sorted({math.ceil(len(weak) / 2), min(len(weak), 1)} - {0}, reverse=True):
            tried = solution.problem.solve(vortex_set.without(weak[:count]), _ITERATIONS)
            if tried.cost - solution.cost < penalty * count:
                solution = tried
                break
        else:
            break
    return solution


def _moved(current: Solution, errors: ErrorMap, penalty: float) -> Solution | None:
    """Return the fit with the least useful particles shifted to modes of the error, if it gains."""
    vortex_set = current.vortex_set
    if not len(vortex_set) or errors.gains.max() < penalty / 2:
        return None
    weakest = current.worth.argsort()[: math.ceil(len(vortex_set) / 8)].tolist()
    kinds = [vortex_set.kinds[row] for row in weakest]
    blobs = errors.climbed(vortex_set.blobs[weakest], kinds, reach=2.0)
    tried = current.problem.solve(vortex_set.without(weakest).adding(blobs, kinds), _ITERATIONS)
    # One that comes back has only shed its forecast, and would lose its identity for that.
    old, new = vortex_set.blobs[weakest], tried.vortex_set.blobs[-len(weakest) :]
    away = (new - old)[:, :2].norm(dim=1) > old[:, LOG_RADIUS].exp()
    return tried if away.any() and current.cost - tried.cost > penalty / 2 else None
