"""Particles from a pair of frames: least squares, from coarse images to fine."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torchassim.fields.multilevel import coarse_to_fine
from torchassim.motion.vortex_fit.least_squares import ParticlePrior, Problem, Solution
from torchassim.motion.vortex_fit.pair import Pair
from torchassim.motion.vortex_fit.search import CountLimits, search
from torchassim.motion.vortex_fit.vortex_set import NEW, VortexSet

# Heuristics.
_COLD_ROUNDS, _WARM_ROUNDS = 14, 2  # Of births, deaths and moves, on one level.
_SPREADING = 0.01  # The relative change of area in a pair from which the tracer's law matters.
_LOOPS, _SETTLED = 4, 0.1
"""A first fit takes at most so many loops at full size, or until it moves by so few pixels."""


@dataclass
class Fitter:
    """Fits one pair after another, and keeps what it has learnt of the sequence."""

    limits: CountLimits
    continuity: bool | None
    """None until the frames have shown whether their tracer fades as it spreads."""
    smoothness: float = 0.0
    named: int = 0
    """How many identities have been given out."""

    def learnt(self) -> dict[str, Any]:
        return {"continuity": self.continuity, "smoothness": self.smoothness, "named": self.named}

    def first(self, pair: Pair) -> Solution:
        """Fit a pair with nothing known."""

        def step(scale: int, guess: VortexSet, loop: int) -> tuple[VortexSet, bool]:
            fit = self._search(self.problem(pair, guess, scale), guess, _COLD_ROUNDS)
            moved = (fit.values[:2] - guess.velocity(fit.problem.cells.points)) * pair.duration
            settled = bool(moved.square().sum(0).mean() < _SETTLED**2)
            done = scale > 1 or (not self._finds_continuity(pair, fit.vortex_set) and settled)
            return fit.vortex_set, done

        self.smoothness = pair.speed**-2
        found = coarse_to_fine(
            pair.at_rest(), pair.scales(), lambda on, scale: (on, partial(step, scale)), _LOOPS
        )
        return self.refined(pair, found)

    def next(self, pair: Pair, guess: VortexSet) -> Solution:
        """Fit a pair from the vortex set of the one before."""
        return self.refined(pair, self.adjusted(self.problem(pair, guess), guess).vortex_set)

    def problem(self, pair: Pair, vortex_set: VortexSet, scale: int = 1) -> Problem:
        cells = pair.cells(vortex_set, scale, bool(self.continuity))
        return Problem(cells, pair.speed, self.smoothness)

    def adjusted(self, problem: Problem, vortex_set: VortexSet) -> Solution:
        """Return the best fit with the same particles."""
        return search(problem, vortex_set, self.limits, rounds=0)

    def refined(
        self,
        pair: Pair,
        vortex_set: VortexSet,
        forecast: ParticlePrior | None = None,
        changes: bool = True,
    ) -> Solution:
        """Linearise about a close fit and fit again. With `changes`, particles may come and go."""
        self._finds_continuity(pair, vortex_set)
        problem = replace(self.problem(pair, vortex_set), forecast=forecast)
        solution = self._search(problem, vortex_set, _WARM_ROUNDS * changes)
        return replace(solution, vortex_set=self._with_ids(solution.vortex_set))

    def _search(self, problem: Problem, vortex_set: VortexSet, rounds: int) -> Solution:
        solution = search(problem, vortex_set, self.limits, rounds)
        # A transport that has been still must be able to start again.
        self.smoothness = min(solution.likeliest_smoothness(), 1e4 * problem.speed**-2)
        return solution

    def _finds_continuity(self, pair: Pair, vortex_set: VortexSet) -> bool:
        """Choose the law, the first time that a flow spreads enough for it to matter."""
        if self.continuity is not None:
            return False
        points = pair.canvas.crop(pair.canvas.centres(pair.canvas.pixels))[:, ::4, ::4].flatten(1)
        divergence = vortex_set.curl_and_divergence(points.double())[1]
        if divergence.abs().max() * pair.duration > _SPREADING:
            self.continuity = pair.conserves_mass(vortex_set)
        return bool(self.continuity)

    def _with_ids(self, vortex_set: VortexSet) -> VortexSet:
        identities = list(vortex_set.identities)
        for row in vortex_set.blobs[:, 2].abs().argsort(descending=True).tolist():
            if identities[row] == NEW:
                identities[row], self.named = self.named, self.named + 1
        return replace(vortex_set, identities=tuple(identities))
