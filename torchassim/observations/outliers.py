"""Vectors that disagree with their neighbours: Westerweel and Scarano's normalised median test."""

import torch
import torch.nn.functional as F
from torch import Tensor

_THRESHOLD, _PASSES = 3.0, 3
"""A stray vector lies so many of its neighbours' spreads from their median. The test is repeated at
most so often. Both are heuristics."""
_NEIGHBOURS = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]


def stray_vectors(velocity: Tensor) -> Tensor:
    """Return (time, y, x) by Westerweel and Scarano's normalised median test, in any unit."""
    return torch.stack([_strays(field) for field in velocity])


def _strays(field: Tensor) -> Tensor:
    """NaN is no neighbour."""
    rows, columns = field.shape[1:]
    stray = torch.zeros_like(field[0], dtype=torch.bool)
    for _ in range(_PASSES):  # Later passes find those that hid behind others.
        padded = F.pad(field.masked_fill(stray, torch.nan), (1, 1, 1, 1), value=torch.nan)
        around = [padded[:, y : y + rows, x : x + columns] for y, x in _NEIGHBOURS]
        median = _median(around)
        spread = _median([(other - median).square().sum(0) for other in around]).sqrt()
        # The usual spread replaces their 0.1 pixels, since the unit is not known.
        found = torch.hypot(*(field - median)) > _THRESHOLD * (spread + spread.nanmedian())
        if not (found & ~stray).any():
            break
        stray |= found
    return stray


def _median(fields: list[Tensor]) -> Tensor:
    """Return the median of those that are not NaN. For so few, a sorting network is quickest."""
    count = torch.stack(fields).isfinite().sum(0, keepdim=True)
    fields = [field.nan_to_num(torch.inf) for field in fields]
    for sweep in range(len(fields)):
        for n in range(sweep % 2, len(fields) - 1, 2):
            a, b = fields[n : n + 2]
            fields[n : n + 2] = a.minimum(b), a.maximum(b)
    middle = torch.cat([(count - 1).clamp_min(0) // 2, count // 2])
    return torch.stack(fields[:5]).gather(0, middle).mean(0).masked_fill(count[0] == 0, torch.nan)
