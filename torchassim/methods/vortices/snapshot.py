"""What one pair of frames says of the particles at one instant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.fields.blobs import LOG_RADIUS
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.motion.particles.pattern import Pattern

FIELD_SAMPLES = 64
"""Enough for the error bars of the velocity, to within a tenth."""


@dataclass(frozen=True)
class Snapshot:
    pattern: Pattern
    variance: Tensor
    """(count, 4): of the particles' parameters."""
    velocity_variance: Tensor
    """(2, y, x), on the cells of `grid`."""
    canvas: Canvas
    grid: SpectralGrid

    @classmethod
    def of(
        cls, samples: Pattern, unresolved: Tensor, canvas: Canvas, grid: SpectralGrid
    ) -> "Snapshot":
        """Sum up equally weighted samples, as (35) does.

        `unresolved` (y, x) is the variance of the motion that the particles cannot describe.
        """
        vectors = samples.vector()
        some = samples.with_vector(vectors[:: max(1, len(vectors) // FIELD_SAMPLES)].float())
        velocities = some.velocity(canvas.centres(grid).flatten(1)).unflatten(-1, grid.shape)
        variance, spread = _variance(samples.blobs), _variance(velocities) + unresolved.float()
        return cls(samples.with_vector(vectors.mean(0)), variance, spread, canvas, grid)

    def revised(self, later: "Snapshot", which: Sequence[int]) -> "Snapshot":
        """Return this snapshot with a better view of some particles, and of the error bars."""
        blobs, variance, names = (
            self.pattern.blobs.clone(),
            self.variance.clone(),
            later.pattern.identities,
        )
        here = [row for row, name in enumerate(self.pattern.identities) if name in which]
        there = [names.index(self.pattern.identities[row]) for row in here]
        blobs[here], variance[here] = later.pattern.blobs[there], later.variance[there]
        pattern, bars = replace(self.pattern, blobs=blobs), later.velocity_variance
        return replace(self, pattern=pattern, variance=variance, velocity_variance=bars)

    def fields(self) -> tuple[Tensor, Tensor]:
        """Return the kinematics (4, y, x) at the pixels, by (36), and the variance of u and v."""
        canvas, pattern = self.canvas, self.pattern.single()
        points = canvas.crop(canvas.centres(canvas.pixels)).flatten(1)
        kinematics = torch.cat([pattern.velocity(points), pattern.curl_and_divergence(points)])
        variance = canvas.crop(resize(self.velocity_variance, canvas.pixels.shape))
        return kinematics.unflatten(1, canvas.frame), variance

    def particles(self, kind: str) -> dict[int, tuple[Tensor, Tensor]]:
        """Return, by identity, the mean and the variance of x, y, strength and radius."""
        mean, variance = self.pattern.blobs.clone(), self.variance.clone()
        mean[:, LOG_RADIUS] = mean[:, LOG_RADIUS].exp()
        variance[:, LOG_RADIUS] *= mean[:, LOG_RADIUS] ** 2
        return {self.pattern.identities[r]: (mean[r], variance[r]) for r in self.pattern.rows(kind)}


def blend(
    views: Sequence[tuple[Tensor, Tensor]], weights: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """Return the weighted mean of some (mean, variance), and a variance that adds their discord.

    Variances are averaged but not halved, since neighbouring pairs miss the same detail.
    """
    means, variances = (torch.stack(part) for part in zip(*views, strict=True))
    shares = means.new_tensor(weights).view(-1, *[1] * (means.ndim - 1)) / sum(weights)
    mean = (shares * means).sum(0)
    discord = (means - mean)[:, : variances.shape[1]].square()
    return mean, (shares * (variances + discord)).sum(0)


def _variance(samples: Tensor) -> Tensor:
    return (samples - samples.mean(0)).square().mean(0)
