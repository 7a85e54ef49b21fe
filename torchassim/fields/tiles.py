"""A large frame as overlapping tiles, and the weights that fade them into each other."""

import math
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

_OVERLAP, _RIM = 64, 12
"""In pixels. A tile has no say in its rim, where the tracer comes and goes."""


@dataclass(frozen=True, eq=False)
class Tile:
    rows: slice
    columns: slice
    _down: Tensor
    _across: Tensor

    @property
    def weight(self) -> Tensor:
        """(y, x), on the CPU. Those of all tiles add up to 1."""
        return self._down[:, None] * self._across

    def of(self, fields: Tensor) -> Tensor:
        """Return a view of its part of (..., y, x)."""
        return fields[..., self.rows, self.columns]


def tiles_of(shape: tuple[int, int], max_pixels: int) -> list[Tile]:
    """Return the whole frame if it has at most `max_pixels` pixels, or else equal tiles.

    These get half as many, or a quarter if the whole frame's result takes much of the memory.
    """
    counts, pixels = [1, 1], math.prod(shape)
    most = max_pixels // (1 if pixels <= max_pixels else 2 if pixels <= 2 * max_pixels else 4)
    while math.prod(sides := list(map(_side, shape, counts))) > most and max(sides) > 2 * _OVERLAP:
        counts[sides[1] > sides[0]] += 1
    return [
        Tile(rows, columns, down, across)
        for (rows, down), (columns, across) in product(*map(_cuts, shape, counts))
    ]


def _side(length: int, count: int) -> int:
    return math.ceil((length + (count - 1) * _OVERLAP) / count)


def _cuts(length: int, count: int) -> list[tuple[slice, Tensor]]:
    """Return the tiles along one axis, each with its weight."""
    side = _side(length, count)
    starts = [n * (length - side) // max(count - 1, 1) for n in range(count)]
    inward = (torch.arange(side, device="cpu") + 0.5 - _RIM) / (_OVERLAP - 2 * _RIM)
    ramp = (math.pi / 2 * inward.clamp(0, 1)).sin().square()
    weights = ramp.new_zeros(count, length)
    for weight, start in zip(weights, starts, strict=True):
        before, after = ramp if start else 1, ramp.flip(0) if start + side < length else 1
        weight[start : start + side] = before * after
    weights /= weights.sum(0)
    parts = [slice(start, start + side) for start in starts]
    return [(part, weight[part]) for part, weight in zip(parts, weights, strict=True)]
