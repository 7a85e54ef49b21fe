"""Particles from a pair of frames: least squares, from coarse images to fine."""

import math
from dataclasses import dataclass, replace

from torchassim.motion.particles.least_squares import Forecast, Problem, Solution
from torchassim.motion.particles.pair import Pair
from torchassim.motion.particles.scene import NEW, Scene
from torchassim.motion.particles.search import Census, search

_COLD_ROUNDS, _WARM_ROUNDS = 14, 2
"""Of births, deaths and moves, on one level."""


@dataclass
class Fitter:
    """Fits one pair after another, and keeps what it has learnt of the sequence."""

    census: Census
    continuity: bool | None
    """None until the frames have shown whether their tracer fades as it spreads."""
    smoothness: float = 0.0
    named: int = 0
    """How many identities have been given out."""

    def first(self, pair: Pair, rest: Scene) -> Solution:
        """Fit a pair with nothing known."""
        self.smoothness, scene = pair.speed**-2, rest
        for scale in pair.scales():
            scene = self._level(pair, scene, scale, None, _COLD_ROUNDS).scene
        return self.next(pair, scene)

    def next(
        self, pair: Pair, scene: Scene, forecast: Forecast | None = None, changes: bool = True
    ) -> Solution:
        """Fit a pair from a good guess. Without `changes`, the set of particles stays."""
        if self.continuity is None and self._diverges(scene, pair):
            self.continuity = pair.conserves_mass(scene)
        for rounds in (_WARM_ROUNDS, 1):
            solution = self._level(pair, scene, 1, forecast, rounds * changes)
            scene = solution.scene
        return replace(solution, scene=self._christened(scene))

    def problem(self, pair: Pair, scene: Scene, scale: int = 1) -> Problem:
        cells = pair.cells(scene, scale, bool(self.continuity))
        return Problem(cells, pair.speed, self.smoothness)

    def _level(
        self, pair: Pair, scene: Scene, scale: int, forecast: Forecast | None, rounds: int
    ) -> Solution:
        problem = replace(self.problem(pair, scene, scale), forecast=forecast)
        solution = search(problem, scene, self.census, rounds)
        # A transport that has been still must be able to start again.
        self.smoothness = min(solution.likeliest_smoothness(), 1e4 * pair.speed**-2)
        return solution

    def _diverges(self, scene: Scene, pair: Pair) -> bool:
        points = pair.canvas.crop(pair.canvas.centres(pair.canvas.pixels))[:, ::4, ::4].flatten(1)
        divergence = scene.curl_and_divergence(points.double())[1]
        return math.fabs(divergence.abs().max()) * pair.duration > 0.01

    def _christened(self, scene: Scene) -> Scene:
        identities = list(scene.identities)
        for row in scene.blobs[:, 2].abs().argsort(descending=True).tolist():
            if identities[row] == NEW:
                identities[row], self.named = self.named, self.named + 1
        return replace(scene, identities=tuple(identities))
