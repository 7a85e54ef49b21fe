"""What one pair of frames says of the particles at one instant."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.fields.blobs import LOG_RADIUS, STRENGTH
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.motion.vortex_fit.vortex_set import VortexSet

_CONCENTRIC = 0.2  # The distance between centres, as a share of the smaller radius. A heuristic.
_FIELD_SAMPLES = 64  # Enough for the error bars of the velocity, to within a tenth.


@dataclass(frozen=True)
class Structure:
    """A vortex or source that a user is told of: particles, with concentric ones taken as one.

    A vortex whose profile is not Gaussian is fitted by several particles with one centre, often of
    opposite signs. Their sum is the vortex, and is far better known than any one of them.
    """

    kind: str
    members: frozenset[int]
    """The identities of its particles. The oldest is its own."""
    mean: Tensor
    """(4,): x, y, strength and radius."""
    variance: Tensor


def structures(samples: VortexSet) -> list[Structure]:
    """Sum up equally weighted samples, as (35) does."""
    found = []
    for rows in _groups(samples.blobs.mean(0), samples.kinds):
        values = _as_one(samples.blobs[:, rows])
        members = frozenset(samples.identities[row] for row in rows)
        kind = samples.kinds[rows[0]]
        found.append(Structure(kind, members, values.mean(0), values.var(0, correction=0)))
    return found


def _groups(blobs: Tensor, kinds: tuple[str, ...]) -> list[list[int]]:
    radii = blobs[:, LOG_RADIUS].exp()
    distance = (blobs[:, None, :2] - blobs[:, :2]).norm(dim=-1)
    close = (distance < _CONCENTRIC * radii.minimum(radii[:, None])).tolist()
    groups: dict[int, list[int]] = {}
    for row, kind in enumerate(kinds):
        first = next((other for other in groups if close[row][other] and kinds[other] == kind), row)
        groups.setdefault(first, []).append(row)
    return list(groups.values())


def _as_one(blobs: Tensor) -> Tensor:
    """Return (samples, 4) for blobs (samples, count, 4): the same strength and second moment."""
    strengths, radii = blobs[..., STRENGTH], blobs[..., LOG_RADIUS].exp()
    weights = strengths.abs().clamp_min(1e-30)[..., None]
    centre = (weights * blobs[..., :2]).sum(1) / weights.sum(1)
    total = strengths.sum(1)
    moment = ((strengths * radii**2).sum(1) / total).nan_to_num(0)
    radius = moment.clamp(radii.amin(1) ** 2, (2 * radii.amax(1)) ** 2).sqrt()
    return torch.cat([centre, total[:, None], radius[:, None]], dim=1)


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
