"""Which particles there are: births where the fit is poor, deaths, and moves."""

import math
from dataclasses import dataclass, replace

from torchassim.fields.blobs import LOG_RADIUS
from torchassim.motion.vortex_fit.least_squares import Problem, Solution
from torchassim.motion.vortex_fit.mean_shift import ErrorMap
from torchassim.motion.vortex_fit.vortex_set import KINDS, VortexSet

# Heuristics.
_SIGNIFICANT = 25.0
"""The log likelihood that a particle must gain. The best of all places gains about 10 on noise."""
_SHARE = 0.02
"""A particle must also explain this share of what is left, or real flows would take hundreds."""
_ITERATIONS = 6  # Of Levenberg-Marquardt.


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
