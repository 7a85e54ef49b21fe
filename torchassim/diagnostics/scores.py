"""How far a flow is from the truth."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.warp import sample_inside
from torchassim.tables import Table

BORDER = 8


def mean_square(vectors: Tensor) -> float:
    """Return the mean squared length of (component, y, x), without a border or NaN."""
    return _inner_mean(vectors.square().sum(0))


class MeanErrors(NamedTuple):
    angle: float
    """Between the two vectors, in degrees."""
    norm: float
    """Of the speed, in percent of the true speed at each pixel."""
    end_point: float


def mean_errors(velocity: Tensor, truth: Tensor) -> MeanErrors:
    """Return Herlin et al.'s measures for velocities (2, y, x), without a border or NaN."""
    found, true = (torch.complex(*field.double()) for field in (velocity, truth))
    ratio = (found / true).masked_fill(true == 0, torch.nan)
    errors = ratio.angle().abs().rad2deg(), 100 * (ratio.abs() - 1).abs(), (found - true).abs()
    return MeanErrors(*map(_inner_mean, errors))


def _inner_mean(values: Tensor) -> float:
    if min(values.shape) > 2 * BORDER:
        values = values[BORDER:-BORDER, BORDER:-BORDER]
    return float(values.nanmean())


def vorticity_by_differences(velocity: Tensor) -> Tensor:
    """Return ∂v/∂x - ∂u/∂y of (2, y, x), so that a truth and an estimate are treated alike."""
    return torch.gradient(velocity[1], dim=1)[0] - torch.gradient(velocity[0], dim=0)[0]


def reconstruction_error(images: Tensor, displacement: Tensor) -> float:
    """Return the mean of |I₁(x + w) - I₀(x)|, where both images (2, y, x) show something."""
    moved = sample_inside(images[None, 1:].float(), displacement.nan_to_num()[None])
    return float((moved[0, 0] - images[0].float()).abs().nanmean())


def nearest_vortices(found: Table, true: Table) -> Table:
    """Return, for each true vortex, the nearest one of the same time and sign, or NaN."""
    rows = []
    for time, x, y, circulation in zip(
        *(true[c] for c in ("time", "x", "y", "circulation")), strict=True
    ):
        alike = (found["time"] == time) & (found["circulation"] * circulation > 0)
        distance = torch.where(alike, torch.hypot(found["x"] - x, found["y"] - y), torch.inf)
        rows.append(int(distance.argmin()) if alike.any() else -1)
    return {
        name: F.pad(values.double(), (0, 1), value=torch.nan)[rows]
        for name, values in found.items()
    }


class ErrorScore:
    """The RMS length of the vector error, gathered as the pieces of a flow arrive.

    The first and the last record are left out, since a sequence constrains them from one side
    only. They are left out for separate pairs too, although no record of those is extrapolated.
    """

    def __init__(self, truth: Mapping[Any, Tensor]) -> None:
        self._truth = truth
        self._times: list[float] = []
        self._squares: dict[float, float] = {}

    def add(self, times: Iterable[float], velocities: Tensor) -> None:
        for time, velocity in zip(times, velocities, strict=True):
            self._times.append(time)
            if time in self._truth:
                square = mean_square(velocity - self._truth[time].to(velocity))
                if math.isfinite(square):
                    self._squares[time] = square

    @property
    def rms(self) -> float:
        """The error without the first and last records, unless only they have a truth."""
        inner = [self._squares[time] for time in self._times[1:-1] if time in self._squares]
        squares = inner or list(self._squares.values())
        return math.sqrt(sum(squares) / len(squares)) if squares else math.nan

    @property
    def by_frame(self) -> dict[float, float]:
        return {time: math.sqrt(square) for time, square in self._squares.items()}
