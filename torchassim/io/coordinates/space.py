"""Where the pixels of the input lie."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray
from numpy.typing import NDArray

from torchassim.errors import require, require_between
from torchassim.flow import pixel_coordinates
from torchassim.io.coordinates.ground import EARTH_RADIUS, Array, Ground

_SAME_PLACE = 100.0
"""In metres. Two spellings of one projection may differ in their ellipsoids by so much."""
_ROUNDED = 0.1
"""Of a cell: coordinates this near to evenly spaced ones are those, rounded."""


@dataclass(frozen=True, eq=False)
class SpatialAxes:
    coordinates: xarray.Dataset
    """As the result gets them."""
    dimensions: tuple[str, str]
    """Along the rows and along the columns."""
    axes: tuple[str, str]
    """The coordinates that u and v run along. Each is on one dimension, or on both."""
    unit: str = "pixel"
    """Of length, in the velocities."""
    scales: tuple[float, float] = (1.0, 1.0)
    """That length, per unit of each of `axes`."""
    spherical: bool = False
    """Whether `axes` are longitude and latitude, in degrees."""
    is_map: bool = False
    """Whether the axes come from the file. It is then worked on and drawn with y upward."""
    ground: Ground | None = None
    """The projection of `axes`, if they are those of one. Lengths are then on the ground."""
    components: Literal["axes", "compass", "cells"] = "axes"
    """What u and v run along: `axes`, east and north on a projection, or a curvilinear grid."""
    has_implied_size: bool = False
    """Whether only the projection makes lengths of `axes`, so that `pixel_size` may instead."""
    is_of_image: bool = False
    """Whether they are those of a georeferenced image, which `pixel_size` may replace."""

    @classmethod
    def of_pixels(
        cls, shape: tuple[int, int], size: tuple[float, float] | None, upward: bool
    ) -> "SpatialAxes":
        """Return the axes of an image whose pixels have this width and height in metres."""
        pixels = pixel_coordinates(*shape)
        x, y = (pixels[name].variable.to_base_variable().copy() for name in "xy")
        if upward:
            y = y[::-1]
            y.attrs["long_name"] = "row of the pixel, from the bottom"
        if size is not None:
            origins = ("left", "bottom" if upward else "top")
            for axis, length, origin in zip((x, y), size, origins, strict=True):
                axis.values = axis.values * length
                axis.attrs |= {"long_name": f"distance from the {origin} pixel", "units": "m"}
        coordinates = xarray.Dataset(coords={"y": y, "x": x})
        return cls(coordinates, ("y", "x"), ("x", "y"), "pixel" if size is None else "m")

    @property
    def coordinate_units(self) -> list[str]:
        """The units of the values of `axes`, or "" where the input does not say."""
        if self.spherical or self.unit == "pixel":
            return ["degrees" if self.spherical else "pixels"] * 2
        stated = (str(self.coordinates[name].attrs.get("units", "")) for name in self.axes)
        return ["pixels" if unit == "1" and not self.is_map else unit for unit in stated]

    @property
    def signs(self) -> list[int]:
        """Whether the grid's own x rises (1) or falls (-1) with the column, and y with the row."""
        lines = (self.coordinates[name].values for name in self.dimensions[::-1])
        return [-1 if line[-1] < line[0] else 1 for line in lines]

    def renamed(self, y: str, x: str) -> "SpatialAxes":
        """Return the axes of an image under other names."""
        coordinates = self.coordinates.rename(
            {old: new for old, new in (("y", y), ("x", x)) if old != new}
        )
        return replace(self, coordinates=coordinates, dimensions=(y, x), axes=(x, y))

    def part(self, rows: Any, columns: Any) -> "SpatialAxes":
        chosen: Mapping[str, Any] = dict(zip(self.dimensions, (rows, columns), strict=True))
        return replace(self, coordinates=self.coordinates.isel(chosen))

    def thinned(self, most: int) -> "SpatialAxes":
        """Return evenly spread rows and columns, at most so many of each."""
        sizes = (self.coordinates.sizes[name] for name in self.dimensions)
        return self.part(*(slice(None, None, 1 + size // most) for size in sizes))

    def positions(self) -> tuple[Array, Array]:
        """Return both axes as arrays (y or 1, x or 1), with no jump at the date line."""
        x, y = (
            self.coordinates[name].variable.set_dims(self.dimensions).values.astype(np.float64)
            for name in self.axes
        )
        if self.spherical:
            x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360, axis=1)
        return _evened(x), _evened(y)

    def coincides_with(self, other: "SpatialAxes") -> bool:
        """Return whether the cells have the same coordinates, on the same projection."""
        pairs = list(zip(self.positions(), other.positions(), strict=True))
        if any(
            a.shape != b.shape or not np.allclose(a, b, 1e-6, 1e-4 * np.ptp(b)) for a, b in pairs
        ):
            return False
        if self.ground is None or other.ground is None:
            return True
        x, y = (np.quantile(own, [0.25, 0.5]) for own, _ in pairs)
        places = (axes.geocentric(x, y) for axes in (self.ground, other.ground))
        return np.allclose(next(places), next(places), 0, _SAME_PLACE, equal_nan=True)

    def orders(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the rows from top to bottom and the columns from left to right, as worked on."""
        rows, columns = (np.arange(self.coordinates.sizes[name]) for name in self.dimensions)
        if not self.is_map:
            return rows, columns
        x, y = (self.coordinates[name].values.astype(np.float64) for name in self.axes)
        if y.ndim == 1:
            rows = np.argsort(-y)
        if x.ndim == 1:
            columns = np.argsort(x % 360 if self.spherical else x)
        if x.ndim == 1 and self.spherical:
            # The map starts after the widest stretch of longitude that it does not cover.
            gaps = np.diff(x[columns] % 360, append=x[columns[0]] % 360 + 360)
            whole = gaps.max() < 1.5 * np.median(gaps)
            columns = np.argsort(x) if whole else np.roll(columns, -1 - int(gaps.argmax()))
        return rows, columns

    @cached_property
    def off_earth(self) -> NDArray[np.bool_] | None:
        """The cells (y, x) of a view from space that miss the Earth, if there are any."""
        if self.ground is None or not self.ground.has_edge:
            return None
        covered = self.ground.covers(*self.positions())
        return None if covered.all() else ~covered

    def jacobian(self, x: Array, y: Array) -> Array:
        """Return the lengths along u and v of a step to the next column and to the next row.

        The result is (u or v, column or row, y, x), for any grid of `positions`.
        """
        steps = self.map_jacobian(x, y)
        if self.components == "cells":
            return self._along_cells(steps)
        if self.ground is None:
            return steps
        scale = self.ground.scale(x, y, eastward=self.components == "compass")
        # Off the Earth, any regular matrix will do.
        np.copyto(scale, np.diag(self.ground.metres)[..., None, None], where=np.isnan(scale))
        return scale * np.stack([steps[n, n] / self.scales[n] for n in (0, 1)])

    def _along_cells(self, steps: Array) -> Array:
        """Turn east and north to the direction of the grid's x, and a right angle towards its y."""
        across, down = self.signs
        cos, sin = across * steps[:, 0] / np.hypot(*steps[:, 0])
        side = down * np.sign(cos * steps[1, 1] - sin * steps[0, 1])
        return np.stack([cos * steps[0] + sin * steps[1], side * (cos * steps[1] - sin * steps[0])])

    def map_jacobian(self, x: Array, y: Array) -> Array:
        """Return `jacobian` along `axes`, as if a projection had no distortion."""
        scales: tuple[Any, Any] = self.scales
        if self.spherical:
            degree = np.radians(EARTH_RADIUS)
            scales = degree * np.cos(np.radians(y)).clip(1e-4), degree
        entries = [
            scale * (np.gradient(values, axis=axis) if values.shape[axis] > 1 else np.zeros((1, 1)))
            for values, scale in zip((x, y), scales, strict=True)
            for axis in (1, 0)
        ]
        stacked = np.stack(np.broadcast_arrays(*entries))
        for axis in (1, 2):
            if np.ptp(stacked, axis=axis).max() <= 1e-9 * np.abs(stacked).max():
                stacked = stacked.take([0], axis=axis)
        return stacked.reshape(2, 2, *stacked.shape[1:])


def width_and_height(pixel_size: Any) -> tuple[float, float] | None:
    if pixel_size is None:
        return None
    sides = pixel_size if isinstance(pixel_size, list | tuple) else [pixel_size] * 2
    require(len(sides) == 2, "pixel_size", pixel_size, "metres per pixel, or [WIDTH,HEIGHT]")
    for side in sides:
        require_between("pixel_size", side, 0)
    return float(sides[0]), float(sides[1])


def _evened(values: Array) -> Array:
    if min(values.shape) > 1 or values.size < 2:
        return values
    index = np.arange(values.size)
    slope, offset = np.polyfit(index, values.ravel(), 1)
    even = (offset + slope * index).reshape(values.shape)
    return even if np.abs(values - even).max() < _ROUNDED * abs(slope) else values
