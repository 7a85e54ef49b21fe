"""The vortices and sources that a user is told of: particles, with concentric ones taken as one.

A vortex whose profile is not Gaussian is fitted by several particles with one centre, often of
opposite signs. Their sum is the vortex, and is far better known than any one of them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.fields.blobs import LOG_RADIUS, STRENGTH
from torchassim.motion.vortex_fit.vortex_set import VortexSet

_CONCENTRIC = 0.2  # The distance between centres, as a share of the smaller radius. A heuristic.


@dataclass(frozen=True)
class Structure:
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
