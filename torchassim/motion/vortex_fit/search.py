"""Which particles there are: births where the fit is poor, deaths, and moves."""

import math
from dataclasses import dataclass, replace

from torchassim.fields.blobs import LOG_RADIUS
from torchassim.motion.vortex_fit.least_squares import Problem, Solution
from torchassim.motion.vortex_fit.mean_shift import ErrorMap
from torchassim.motion.vortex_fit.vortex_set import KINDS, Pattern

_SIGNIFICANT = 25.0
"""The log likelihood that a particle must gain. The best of all places gains about 10 on noise."""
_SHARE = 0.02
"""A particle must also explain this share of what is left, or real flows would take hundreds."""
_ITERATIONS = 6


@dataclass(frozen=True)
class Census:
    """How many particles of each kind there are to be."""

    exactly: dict[str, int | None]
    """None leaves the number to the data."""
    most: int

    def room(self, pattern: Pattern, kind: str) -> int:
        told = self.exactly[kind]
        return (self.most if told is None else told) - len(pattern.rows(kind))


def weighed(problem: Problem, pattern: Pattern) -> tuple[Problem, float]:
    """Return the problem, its images trusted as far as a pattern fits, and a particle's price.

    What the particles cannot describe counts as more noise, as in a quasi-likelihood.
    """
    cells = problem.cells
    misfit, expected = cells.misfit(pattern.values(cells.points, cells.channels))
    excess = max(1.0, misfit / max(expected, 1.0))
    price = max(_SIGNIFICANT * min(excess, 2.0), _SHARE * misfit) / excess
    return replace(problem, cells=cells.weighted(1 / excess)), price


def search(problem: Problem, pattern: Pattern, census: Census, rounds: int) -> Solution:
    """Fit a pattern, and change its particles for at most so many rounds."""
    for turn in range(max(rounds, 1)):
        trusted, price = weighed(problem, pattern)
        if turn == 0 and price < _SIGNIFICANT:  # The guess may be poor, and not the model.
            pattern = trusted.solve(pattern, _ITERATIONS).pattern
            trusted, price = weighed(problem, pattern)
        held = trusted.solve(pattern, _ITERATIONS)
        if not rounds:
            break
        held = _pruned(held, census, price)
        errors = ErrorMap.of(held)
        better = _grown(held, errors, census, price) or _moved(held, errors, price)
        if better is None:
            break
        held, pattern = better, better.pattern
    return held


def _grown(held: Solution, errors: ErrorMap, census: Census, price: float) -> Solution | None:
    """Return the fit with more particles, if they are worth their price or were asked for."""
    pattern, problem = held.pattern, held.problem
    most = 2 + len(pattern) // 2
    owed = {k: census.room(pattern, k) * (census.exactly[k] is not None) for k in KINDS}
    blobs, kinds = errors.seeds(owed, most, least=0.0)
    if kinds:
        return problem.solve(pattern.adding(blobs, kinds), _ITERATIONS)
    room = {kind: census.room(pattern, kind) for kind in KINDS}
    blobs, kinds = errors.seeds(room, most, least=price / 2.5)
    if not kinds:
        return None
    # One step shows which seeds are worth the trouble of more.
    sown = problem.solve(pattern.adding(blobs, kinds), 1)
    barren = [row for row in range(len(pattern), len(sown.pattern)) if sown.worth[row] < price / 2]
    if len(barren) == len(kinds):
        return None
    tried = _pruned(problem.solve(sown.pattern.without(barren), _ITERATIONS), census, price)
    added = len(tried.pattern) - len(pattern)
    return tried if held.cost - tried.cost > price * max(added, 1) else None


def _pruned(solution: Solution, census: Census, price: float) -> Solution:
    """Take out particles that are not worth their price, the least first."""
    while len(solution.pattern):
        pattern, worth = solution.pattern, solution.worth.tolist()
        free = [row for row, kind in enumerate(pattern.kinds) if census.exactly[kind] is None]
        weak = sorted((row for row in free if worth[row] < price), key=worth.__getitem__)
        # Two particles that stand in for each other both look weak, so a batch may fail.
        for count in sorted({math.ceil(len(weak) / 2), min(len(weak), 1)} - {0}, reverse=True):
            tried = solution.problem.solve(pattern.without(weak[:count]), _ITERATIONS)
            if tried.cost - solution.cost < price * count:
                solution = tried
                break
        else:
            break
    return solution


def _moved(held: Solution, errors: ErrorMap, price: float) -> Solution | None:
    """Return the fit with the least useful particles shifted to modes of the error, if it gains."""
    pattern = held.pattern
    if not len(pattern) or errors.gains.max() < price / 2:
        return None
    weakest = held.worth.argsort()[: math.ceil(len(pattern) / 8)].tolist()
    kinds = [pattern.kinds[row] for row in weakest]
    blobs = errors.climbed(pattern.blobs[weakest], kinds, reach=2.0)
    tried = held.problem.solve(pattern.without(weakest).adding(blobs, kinds), _ITERATIONS)
    # One that comes back has only shed its forecast, and would lose its identity for that.
    old, new = pattern.blobs[weakest], tried.pattern.blobs[-len(weakest) :]
    away = (new - old)[:, :2].norm(dim=1) > old[:, LOG_RADIUS].exp()
    return tried if away.any() and held.cost - tried.cost > price / 2 else None
