"""From the input's cells to square ones, on which the physics sees true distances, and back.

Rows and columns are resampled apart. On a longitude-latitude grid, that gives Mercator's map.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassim.fields.resize import fill
from torchassim.io.coordinates.space import Array, SpatialAxes

_SQUARE_ENOUGH = 0.02
"""Cells whose sides differ by a smaller share are not resampled. A heuristic."""
_CONFORMAL_ENOUGH = 0.1
"""A projection whose scales along x and y differ by a smaller share is worked on as it is.

An equal-area map of a continent stays within it, and its sharp images are spared interpolation.
"""
_LARGEST_STRETCH = 4.0
"""The most square cells along one cell of the input. Towards a pole, any number is due."""
_TAPS = 6


@dataclass(frozen=True, eq=False)
class Line:
    """One axis of the input, laid along the square cells."""

    order: NDArray[np.intp]
    """The input's cells, in the order of the square ones."""
    places: Array
    """Where each of those lies, in square cells from the first."""

    @classmethod
    def of(cls, order: NDArray[np.intp], widths: Array) -> "Line":
        """Take the width of each cell, in square cells."""
        if np.abs(widths - 1).max() < _SQUARE_ENOUGH:
            return cls(order, np.arange(len(order), dtype=np.float64))
        widths = np.broadcast_to(widths, order.shape)
        places = np.append(0, np.cumsum(widths[:-1] + widths[1:]) / 2)
        return cls(order, places * max(round(places[-1]), 1) / places[-1])

    @property
    def size(self) -> int:
        return round(self.places[-1]) + 1

    @property
    def is_resampled(self) -> bool:
        return not np.array_equal(self.places, np.arange(len(self.places)))

    def sources(self) -> Array:
        """Return where each square cell lies among the ordered cells of the input."""
        return np.interp(np.arange(self.size), self.places, np.arange(len(self.places)))

    def to_square(self, values: Tensor, axis: int, taps: int) -> Tensor:
        ordered = values.index_select(axis, torch.as_tensor(self.order, device=values.device))
        return _interpolate(ordered, self.sources(), axis, taps) if self.is_resampled else ordered

    def to_input(self, values: Tensor, axis: int, taps: int) -> Tensor:
        places = self.places[np.argsort(self.order)]
        return _interpolate(values, places, axis, taps if self.is_resampled else 1)


@dataclass(frozen=True, eq=False)
class Regrid:
    rows: Line
    columns: Line

    @classmethod
    def of(cls, spatial_axes: SpatialAxes) -> "Regrid":
        """Return cells as small as the input's along its finer axis, so that no detail is lost."""
        rows, columns = spatial_axes.orders()
        ordered = spatial_axes.part(rows, columns)
        across, down = np.hypot(*ordered.map_jacobian(*ordered.positions()))
        down = down * _anisotropy(ordered)
        widths = np.median(across, axis=0)
        heights = np.median(down / across * widths, axis=1)
        usual = np.median(widths), np.median(heights)
        cell = max(min(usual), max(usual) / _LARGEST_STRETCH)
        heights, widths = (np.minimum(side / cell, _LARGEST_STRETCH) for side in (heights, widths))
        return cls(Line.of(rows, heights), Line.of(columns, widths))

    @property
    def is_identity(self) -> bool:
        lines = (self.rows, self.columns)
        return all(not line.is_resampled and (np.diff(line.order) == 1).all() for line in lines)

    def to_square(self, values: Tensor) -> Tensor:
        """Resample (..., y, x). A cell that is nearest to NaN is NaN, and it spreads no further."""
        if self.is_identity:
            return values
        unseen = self.nearest(values.isnan())
        filled = fill(values.double())
        square = self.columns.to_square(self.rows.to_square(filled, -2, _TAPS), -1, _TAPS)
        return square.masked_fill(unseen, torch.nan)

    def steps_to_square(self, steps: Tensor) -> Tensor:
        """Resample displacements (2, y, x), from the input's columns and rows to square cells."""
        across, down = (
            steps.new_tensor(np.gradient(line.places[np.argsort(line.order)]))
            for line in (self.columns, self.rows)
        )
        return self.to_square(torch.stack([steps[0] * across, steps[1] * down[:, None]]))

    def nearest(self, values: Tensor) -> Tensor:
        return self.columns.to_square(self.rows.to_square(values, -2, 1), -1, 1)

    def to_input(self, fields: Tensor, taps: int = 4) -> Tensor:
        """Resample (..., y, x) back, with a smooth continuation in the place of NaN."""
        if self.is_identity:
            return fields
        fields = fill(fields) if fields.isnan().any() else fields
        return self.columns.to_input(self.rows.to_input(fields, -2, taps), -1, taps)

    def positions(self, spatial_axes: SpatialAxes) -> tuple[Array, Array]:
        """Return the spatial axes at the square cells, as arrays (y or 1, x or 1)."""

        def resampled(values: Any) -> Any:
            values = torch.from_numpy(values.copy())
            for axis, line in enumerate((self.rows, self.columns)):
                if values.shape[axis] > 1:
                    values = _interpolate(values, line.sources(), axis, 2)
            return values.numpy()

        x, y = spatial_axes.part(self.rows.order, self.columns.order).positions()
        return resampled(x), resampled(y)


def _anisotropy(spatial_axes: SpatialAxes) -> Array | float:
    """Return (y, 1): a projection's scale along y over that along x, in the median of each row.

    Towards the Earth's limb the scales grow without bound, which no stretching of rows undoes.
    """
    if spatial_axes.ground is None or spatial_axes.off_earth is not None:
        return 1.0
    x, y = spatial_axes.positions()
    some = x[:, :: 1 + x.size // 32]
    across, down = np.hypot(*spatial_axes.ground.scale(some, y, eastward=False))
    ratios = down / across * spatial_axes.scales[0] / spatial_axes.scales[1]
    ratio: Array = np.median(np.nan_to_num(ratios, nan=1.0), axis=1, keepdims=True)
    return ratio if np.abs(ratio - 1).max() > _CONFORMAL_ENOUGH else 1.0


def _interpolate(values: Tensor, places: Array, axis: int, taps: int) -> Tensor:
    """Return values at fractional indices, by the polynomial through the nearest `taps` of them."""
    taps = min(taps, values.shape[axis])
    first = np.floor(places + 1 - taps / 2).astype(np.intp).clip(0, values.shape[axis] - taps)
    parts = (
        values.index_select(axis, torch.as_tensor(first + tap, device=values.device))
        for tap in range(taps)
    )
    if taps == 1:
        return next(parts)
    shape = [-1] + [1] * (values.ndim - 1 - axis % values.ndim)
    total = values.new_zeros(())
    for tap, part in enumerate(parts):
        weight = math.prod((places - first - k) / (tap - k) for k in range(taps) if k != tap)
        total = total + part * values.new_tensor(weight).reshape(shape)
    return total
