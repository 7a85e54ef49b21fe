"""What one pair of frames says of the particles at one instant."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.methods.vortices.structures import Structure, structures
from torchassim.motion.vortex_fit.vortex_set import VortexSet

_FIELD_SAMPLES = 64  # Enough for the error bars of the velocity, to within a tenth.


@dataclass(frozen=True)
class Snapshot:
    vortex_set: VortexSet
    structures: list[Structure]
    velocity_variance: Tensor
    """(2, y, x), on the cells of `grid`."""
    canvas: Canvas
    grid: SpectralGrid

    @classmethod
    def of(
        cls, samples: VortexSet, unresolved: Tensor, canvas: Canvas, grid: SpectralGrid
    ) -> "Snapshot":
        """Sum up equally weighted samples.

        `unresolved` (y, x) is the variance of the motion that the particles cannot describe.
        """
        vectors = samples.vector()
        some = samples.with_vector(vectors[:: max(1, len(vectors) // _FIELD_SAMPLES)].float())
        velocities = some.velocity(canvas.centres(grid).flatten(1)).unflatten(-1, grid.shape)
        spread, mean = velocities.var(0, correction=0) + unresolved.float(), samples.mean()
        return cls(mean, structures(samples), spread, canvas, grid)

    def fields(self) -> tuple[Tensor, Tensor]:
        """Return the kinematics (4, y, x) at the pixels, by (36), and the variance of u and v."""
        canvas, vortex_set = self.canvas, self.vortex_set.as_float32()
        points = canvas.crop(canvas.centres(canvas.pixels)).flatten(1)
        velocity, derivatives = vortex_set.velocity(points), vortex_set.curl_and_divergence(points)
        variance = canvas.crop(resize(self.velocity_variance, canvas.pixels.shape))
        return torch.cat([velocity, derivatives]).unflatten(1, canvas.frame), variance


def blend(
    views: Sequence[tuple[Tensor, Tensor]], weights: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """Return the weighted mean of some (mean, variance), and a variance that adds their scatter.

    Variances are averaged but not halved, since neighbouring pairs miss the same detail.
    """
    means, variances = (torch.stack(part) for part in zip(*views, strict=True))
    shares = means.new_tensor(weights).view(-1, *[1] * (means.ndim - 1)) / sum(weights)
    mean = (shares * means).sum(0)
    scatter = (means - mean)[:, : variances.shape[1]].square()
    return mean, (shares * (variances + scatter)).sum(0)
