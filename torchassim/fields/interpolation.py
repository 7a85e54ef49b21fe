"""Cubic interpolation on a periodic grid, as linear operators with their transposes.

The transposes sum in a fixed order, so that a run repeats exactly on CUDA too.
"""

import math

import torch
from torch import Tensor

from torchassim.fields.warp import sample


def cubic_weight(distance: Tensor) -> Tensor:
    """Return the weight of a node so many cells away, in Lagrange's four-point formula."""
    d = distance.abs().clamp_max(2)
    return (d - 1) * (d - 2) * torch.where(d < 1, (d + 1) / 2, (3 - d) / 6)


class Shift:
    """Takes fields (n, channels, y, x) at x + displacement, which is (n, 2, y, x) in cells.

    It interpolates along y and then along x. Each pass is a band matrix, so it needs no indexing.
    """

    def __init__(self, displacement: Tensor) -> None:
        along_x = displacement[:, :1]
        # The second pass fetches from another column, so the first must serve that column's target.
        back = torch.cat([-along_x, torch.zeros_like(along_x)], dim=1)
        self._passes = _Band(sample(displacement[:, 1:], back), -2), _Band(along_x, -1)

    def __call__(self, fields: Tensor) -> Tensor:
        return self._passes[1](self._passes[0](fields))

    def adjoint(self, fields: Tensor) -> Tensor:
        return self._passes[0].adjoint(self._passes[1].adjoint(fields))


class _Band:
    """Interpolation along one axis, at a displacement (n, 1, y, x)."""

    def __init__(self, displacement: Tensor, axis: int) -> None:
        self._axis, self._length = axis, displacement.shape[axis]
        least, most = torch.stack(displacement.aminmax()).tolist()
        offsets = range(math.floor(least) - 1, math.ceil(most) + 2)
        self._weights = [cubic_weight(displacement - offset) for offset in offsets]
        self._padded_length = self._length + len(offsets) - 1
        self._runs: list[tuple[int, int, int]] = []
        """The padded axis as runs of cells: its place, the place on the grid, and their length."""
        place = 0
        while place < self._padded_length:
            source = (offsets[0] + place) % self._length
            count = min(self._length - source, self._padded_length - place)
            self._runs.append((place, source, count))
            place += count

    def __call__(self, fields: Tensor) -> Tensor:
        axis, length = self._axis, self._length
        padded = torch.cat([fields.narrow(axis, *run[1:]) for run in self._runs], dim=axis)
        result = self._weights[0] * padded.narrow(axis, 0, length)
        for start, weight in enumerate(self._weights[1:], start=1):
            result.addcmul_(weight, padded.narrow(axis, start, length))
        return result

    def adjoint(self, fields: Tensor) -> Tensor:
        axis, shape = self._axis, list(fields.shape)
        shape[axis] = self._padded_length
        padded, result = fields.new_zeros(shape), torch.zeros_like(fields)
        for start, weight in enumerate(self._weights):
            padded.narrow(axis, start, self._length).addcmul_(weight, fields)
        for place, source, count in self._runs:
            result.narrow(axis, source, count).add_(padded.narrow(axis, place, count))
        return result


class PointSampler:
    """Takes fields (..., y, x) at points (2, point), given as x and y in cells from the first."""

    def __init__(
        self, points: Tensor, shape: tuple[int, int], layers: tuple[Tensor, int] | None = None
    ) -> None:
        """With `layers`, each point's layer and their number, fields are (..., layer, y, x)."""
        nodes = points.floor()[..., None] + torch.arange(-1, 3, device=points.device)
        along_x, along_y = cubic_weight(points[..., None] - nodes)
        columns, rows = nodes.long()
        self._shape: tuple[int, ...] = shape
        self._weights = (along_y[..., None] * along_x[:, None]).flatten(1)
        cells = (rows % shape[0])[..., None] * shape[1] + columns[:, None] % shape[1]
        self._cells = cells.flatten(1)
        if layers is not None:
            self._shape = layers[1], *shape
            self._cells += layers[0][:, None] * math.prod(shape)

    def __call__(self, fields: Tensor) -> Tensor:
        return (fields.flatten(-len(self._shape))[..., self._cells] * self._weights).sum(-1)

    def adjoint(self, values: Tensor) -> Tensor:
        planes = math.prod(values.shape[:-1])
        spread = self._weights[..., None] * values.reshape(planes, len(self._cells)).T[:, None]
        fields = values.new_zeros(math.prod(self._shape), planes)
        fields.index_put_((self._cells,), spread, accumulate=True)
        return fields.T.reshape(*values.shape[:-1], *self._shape)
