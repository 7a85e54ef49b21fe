"""Particles from a pair of frames: least squares, from coarse images to fine."""

from dataclasses import dataclass, replace
from typing import Any

from torchassim.motion.vortex_fit.least_squares import Forecast, Problem, Solution
from torchassim.motion.vortex_fit.pair import Pair
from torchassim.motion.vortex_fit.search import Census, search
from torchassim.motion.vortex_fit.vortex_set import NEW, Pattern

_COLD_ROUNDS, _WARM_ROUNDS = 14, 2
"""Of births, deaths and moves, on one level."""
_SPREADING = 0.01
_MORE_LINEARISATIONS, _SETTLED = 3, 0.1
"""A first fit is repeated at full size until it moves the flow by less than this many pixels."""


@dataclass
class Fitter:
    """Fits one pair after another, and keeps what it has learnt of the sequence."""

    census: Census
    continuity: bool | None
    """None until the frames have shown whether their tracer fades as it spreads."""
    smoothness: float = 0.0
    named: int = 0
    """How many identities have been given out."""

    def learnt(self) -> dict[str, Any]:
        return {"continuity": self.continuity, "smoothness": self.smoothness, "named": self.named}

    def first(self, pair: Pair) -> Solution:
        """Fit a pair with nothing known."""
        self.smoothness, pattern = pair.speed**-2, pair.at_rest()
        for scale in pair.scales() + [1] * _MORE_LINEARISATIONS:
            fit = self._search(self.problem(pair, pattern, scale), pattern, _COLD_ROUNDS)
            moved = (fit.values[:2] - pattern.velocity(fit.problem.cells.points)) * pair.duration
            pattern = fit.pattern
            if (
                scale == 1
                and not self._finds_continuity(pair, pattern)
                and moved.square().sum(0).mean() < _SETTLED**2
            ):
                break
        return self.refined(pair, pattern)

    def next(self, pair: Pair, guess: Pattern) -> Solution:
        """Fit a pair from the pattern of the one before."""
        return self.refined(pair, self.adjusted(self.problem(pair, guess), guess).pattern)

    def problem(self, pair: Pair, pattern: Pattern, scale: int = 1) -> Problem:
        cells = pair.cells(pattern, scale, bool(self.continuity))
        return Problem(cells, pair.speed, self.smoothness)

    def adjusted(self, problem: Problem, pattern: Pattern) -> Solution:
        """Return the best fit with the same particles."""
        return search(problem, pattern, self.census, rounds=0)

    def refined(
        self, pair: Pair, pattern: Pattern, forecast: Forecast | None = None, changes: bool = True
    ) -> Solution:
        """Linearise about a close fit and fit again. With `changes`, particles may come and go."""
        self._finds_continuity(pair, pattern)
        problem = replace(self.problem(pair, pattern), forecast=forecast)
        solution = self._search(problem, pattern, _WARM_ROUNDS * changes)
        return replace(solution, pattern=self._christened(solution.pattern))

    def _search(self, problem: Problem, pattern: Pattern, rounds: int) -> Solution:
        solution = search(problem, pattern, self.census, rounds)
        # A transport that has been still must be able to start again.
        self.smoothness = min(solution.likeliest_smoothness(), 1e4 * problem.speed**-2)
        return solution

    def _finds_continuity(self, pair: Pair, pattern: Pattern) -> bool:
        """Choose the law, the first time that a flow spreads enough for it to matter."""
        if self.continuity is not None:
            return False
        points = pair.canvas.crop(pair.canvas.centres(pair.canvas.pixels))[:, ::4, ::4].flatten(1)
        divergence = pattern.curl_and_divergence(points.double())[1]
        if divergence.abs().max() * pair.duration > _SPREADING:
            self.continuity = pair.conserves_mass(pattern)
        return bool(self.continuity)

    def _christened(self, pattern: Pattern) -> Pattern:
        identities = list(pattern.identities)
        for row in pattern.blobs[:, 2].abs().argsort(descending=True).tolist():
            if identities[row] == NEW:
                identities[row], self.named = self.named, self.named + 1
        return replace(pattern, identities=tuple(identities))
