"""How far the vortices stray from their dynamics, learnt from the corrections that they need."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.fields.blobs import LOG_RADIUS, STRENGTH
from torchassim.motion.vortex_fit.least_squares import ParticlePrior, Solution

# Heuristics.
_FIRST, _LEAST, _MOST = (0.3, 0.01, 0.01), (0.01, 0.001, 0.001), (30.0, 0.5, 0.4)
"""The random walk in pixels, and the relative changes of circulation and radius, in one step."""
_GROUPS = [0, 0, 1, 2]  # Which of those x, y, circulation and radius take.
_OUT_OF_VIEW = 0.1  # The least of each level there, with the radius as the unit of length.
_MEMORY = 8  # In pairs.
_INNOVATION_LIMIT = 3.0  # Squared corrections so many times too large raise a level at once.


@dataclass
class ModelNoise:
    given: tuple[float | None, ...]
    """In the order of `_FIRST`. Those that are None are learnt."""
    levels: list[float]
    pairs: int = 0

    @classmethod
    def starting(cls, *given: float | None) -> "ModelNoise":
        return cls(given, [a if b is None else b for a, b in zip(_FIRST, given, strict=True)])

    def of(self, vortices: Tensor, in_view: Tensor) -> Tensor:
        """Return the standard deviations (count, 4) after one step, for vortices (count, 4).

        A vortex out of view stands for whatever is there. It is held loosely, or its first rough
        guess would outweigh the frames when it comes in.
        """
        noise = vortices.new_tensor(self.levels)[_GROUPS]
        noise = torch.where(in_view[:, None], noise, noise.maximum(self._loose(vortices)))
        strength = vortices[:, STRENGTH].abs()
        # A share of the typical strength lets a vortex that has faded come back, or pass through 0.
        noise[:, STRENGTH] *= strength.hypot(0.2 * strength.median()) if len(vortices) else 0
        return noise

    def _loose(self, vortices: Tensor) -> Tensor:
        radius = vortices[:, LOG_RADIUS, None].exp().expand(-1, 2)
        learnt = vortices.new_tensor([given is None for given in self.given])[_GROUPS]
        return _OUT_OF_VIEW * learnt * torch.cat([radius, torch.ones_like(radius)], dim=1)

    def raised_if_inconsistent(self, forecast: ParticlePrior, fit: Solution) -> bool:
        """Raise at once the levels that the corrections far exceed, and say whether any were."""
        before, ratios = self.levels, self.ratios(forecast, fit)
        self._scale([ratio if ratio > _INNOVATION_LIMIT else 1.0 for ratio in ratios])
        return self.levels != before

    def learn(self, forecast: ParticlePrior, fit: Solution) -> None:
        self.pairs += 1
        rate = max(1.6 / (self.pairs + 1), 1 / _MEMORY)
        self._scale([1 + rate * (ratio - 1) for ratio in self.ratios(forecast, fit)])

    def ratios(self, forecast: ParticlePrior, fit: Solution) -> list[float]:
        """Return the squared corrections of each group, over what the forecast's spread implies.

        If that spread is right, a correction's variance is the variance that it removes.
        """
        here, there = forecast.among(fit.vortex_set)
        prior = forecast.covariance.diagonal().view(-1, 4)[here]
        counts = fit.vortex_set.in_view(forecast.mean[here])[:, None]
        corrections = fit.vortex_set.blobs[there] - forecast.mean[here]
        found = (counts * corrections.square() / prior).sum(0)
        expected = (counts * (1 - fit.variance()[there] / prior).clamp_min(0)).sum(0)
        sums = torch.stack([found, expected]) + 1e-3
        grouped = torch.cat([sums[:, :2].sum(1, keepdim=True), sums[:, 2:]], dim=1)
        return (grouped[0] / grouped[1]).tolist()

    def _scale(self, factors: list[float]) -> None:
        bounds = zip(self.levels, factors, _LEAST, _MOST, self.given, strict=True)
        self.levels = [
            min(max(level * factor**0.5, least), most) if given is None else given
            for level, factor, least, most, given in bounds
        ]
