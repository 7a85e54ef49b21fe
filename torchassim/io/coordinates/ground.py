"""From a map's coordinates to lengths and directions on the ground."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyproj import CRS, Transformer

from torchassim.io.coordinates.crs import offline, unit_length

Array = NDArray[np.float64]

EARTH_RADIUS = 6_371_000.0
_STEP = 25.0
"""Metres on the map, for central differences: far above PROJ's rounding, and below any bend."""
_LATTICE = 129
"""The most points along an axis at which a projection is evaluated before it is interpolated."""
_SMOOTH = 0.01
"""Where the scale changes by a larger share between those points, each cell is evaluated."""
_KNOTS = 17
"""Along each axis, of a spline through longitudes and latitudes. Few, to average their rounding."""


@dataclass(frozen=True, eq=False)
class Ground:
    """Where the points of a map lie on the Earth."""

    geocentric: Callable[[Array, Array], Array]
    """From x and y to Cartesian metres (3, ...) about the Earth's centre, or NaN off the Earth."""
    metres: tuple[float, float]
    """On the map, in a unit of x and of y."""
    name: str
    has_edge: bool = False
    """Whether it is a view from space, whose corners may miss the Earth."""

    @classmethod
    def of_crs(cls, crs: CRS, sizes: tuple[float, float]) -> "Ground":
        """Take a projection or a rotated pole, and a unit of x and y in its metres or degrees."""
        own = 1.0 if crs.is_geographic else unit_length(crs)
        transformer, radii = _to_geodetic(crs.srs), _radii(crs)
        radians = unit_length(_geodetic(crs))

        def geocentric(x: Array, y: Array) -> Array:
            with offline():
                angles = transformer.transform(x * (sizes[0] / own), y * (sizes[1] / own))
            return _on_ellipsoid(angles[0] * radians, angles[1] * radians, *radii)

        metres = np.multiply(sizes, np.radians(radii[0]) if crs.is_geographic else 1)
        method = method_name(crs)
        has_edge = any(word in method for word in ("Geostationary", "Orthographic", "Perspective"))
        return cls(geocentric, tuple(metres), f"the file's projection ({method})", has_edge)

    @classmethod
    def of_table(
        cls, x: Array, y: Array, lon: Array, lat: Array, metres: tuple[float, float]
    ) -> "Ground":
        """Take the degrees (y, x) of a grid's cells, with x and y along its lines."""
        # The import takes a third of a second, and few inputs need it.
        from scipy.interpolate import RectBivariateSpline

        rows, columns = (np.argsort(line)[_spread(len(line), _KNOTS)] for line in (y, x))
        knots = np.ix_(rows, columns)
        beyond = [(line.min() - np.ptp(line), line.max() + np.ptp(line)) for line in (y, x)]
        splines = [
            RectBivariateSpline(y[rows], x[columns], part, np.ravel(beyond))
            for part in on_sphere(lon[knots], lat[knots])
        ]

        def geocentric(x: Array, y: Array) -> Array:
            return np.stack([spline.ev(y, x) for spline in splines])

        return cls(geocentric, metres, "the longitudes and latitudes of the cells")

    def scale(self, x: Array, y: Array, eastward: bool) -> Array:
        """Return the metres (u or v, x or y, y, x) of a unit step along x or y of a grid.

        u and v are east and north, or else u runs along x and v at a right angle to it. The axes
        of a map that is not conformal meet at another angle, and would not give the speed.
        """
        return _sampled(lambda x, y: self._scale(x, y, eastward), x.ravel(), y.ravel())

    def covers(self, x: Array, y: Array) -> NDArray[np.bool_]:
        """Return which cells (y, x) of a grid lie on the Earth."""

        def finite(x: Array, y: Array) -> Array:
            return 0 * self._scale(x, y, eastward=False)[0, 0] + 1

        return np.isfinite(_sampled(finite, x.ravel(), y.ravel()))

    def _scale(self, x: Array, y: Array, eastward: bool) -> Array:
        dx, dy = (_STEP / metres for metres in self.metres)
        ahead, behind = self.geocentric(x + dx, y), self.geocentric(x - dx, y)
        along_x = (ahead - behind) / (2 * dx)
        along_y = (self.geocentric(x, y + dy) - self.geocentric(x, y - dy)) / (2 * dy)
        normal = _unit(np.cross(along_x, along_y, axis=0))
        first = _unit(along_x)
        if eastward:
            normal *= np.sign((normal * ahead).sum(0))
            longitude = np.arctan2(*(ahead + behind)[1::-1])
            first = np.stack([-np.sin(longitude), np.cos(longitude), 0 * longitude])
        frame = np.stack([first, np.cross(normal, first, axis=0)])
        return np.einsum("ik...,jk...->ij...", frame, np.stack([along_x, along_y]))


def method_name(crs: CRS) -> str:
    """Return the kind of a projection, or the name of a system that has none."""
    return crs.coordinate_operation.method_name if crs.coordinate_operation else crs.name


def projected(crs: CRS, lon: ArrayLike, lat: ArrayLike) -> Array:
    """Return (x or y, ...) of degrees on a system's own datum."""
    with offline():
        return np.array(_to_geodetic(crs.srs).transform(lon, lat, direction="INVERSE"))


def unprojected(crs: CRS, x: Array, y: Array) -> Array:
    """Invert `projected`."""
    with offline():
        return np.array(_to_geodetic(crs.srs).transform(x, y))


def on_sphere(lon: Array, lat: Array) -> Array:
    """Return Cartesian metres (3, ...) about the Earth's centre, given degrees."""
    return _on_ellipsoid(np.radians(lon), np.radians(lat), EARTH_RADIUS, EARTH_RADIUS)


def _geodetic(crs: CRS) -> CRS:
    return crs.source_crs or crs


@lru_cache(maxsize=32)
def _to_geodetic(definition: str) -> Transformer:
    with offline():
        return Transformer.from_crs(crs := CRS(definition), _geodetic(crs), always_xy=True)


def _radii(crs: CRS) -> tuple[float, float]:
    if (ellipsoid := crs.ellipsoid) is None:
        return EARTH_RADIUS, EARTH_RADIUS
    return ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre


def _on_ellipsoid(lon: Array, lat: Array, major: float, minor: float) -> Array:
    with np.errstate(invalid="ignore"):  # PROJ gives infinity off the Earth.
        cos, sin = np.cos(lat), np.sin(lat)
        parts = major**2 * cos * np.cos(lon), major**2 * cos * np.sin(lon), minor**2 * sin
        return np.stack(parts) / np.hypot(major * cos, minor * sin)


def _unit(vectors: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return vectors / np.linalg.norm(vectors, axis=0)


def _spread(size: int, most: int) -> NDArray[np.intp]:
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.intp)


def _sampled(function: Callable[[Array, Array], Array], x: Array, y: Array) -> Array:
    """Return a function (..., y, x) on a grid: interpolated where it is smooth, and else exact."""
    rows, columns = (np.argsort(line)[_spread(len(line), _LATTICE)] for line in (y, x))
    values = coarse = function(*np.meshgrid(x[columns], y[rows]))
    if coarse.shape[-2:] == (len(y), len(x)):
        return coarse[..., np.argsort(rows), :][..., np.argsort(columns)]
    cells = []
    for axis, line, knots in ((-1, x, x[columns]), (-2, y, y[rows])):
        cells.append(low := (np.searchsorted(knots, line) - 1).clip(0, len(knots) - 2))
        share = ((line - knots[low]) / np.diff(knots)[low]).reshape(-1, *[1] * (-1 - axis))
        values = values.take(low, axis) + np.diff(values, axis=axis).take(low, axis) * share
    row, column = np.nonzero(_is_rough(coarse)[np.ix_(cells[1], cells[0])])
    if len(row):
        values[..., row, column] = function(x[column], y[row])
    return values


def _is_rough(coarse: Array) -> NDArray[np.bool_]:
    """Return the cells of a lattice in which the values change fast, or some are NaN."""
    flat = coarse.reshape(-1, *coarse.shape[-2:])
    corners = np.lib.stride_tricks.sliding_window_view(flat, (2, 2), axis=(1, 2))
    change, size = np.ptp(corners, axis=(3, 4)).max(0), np.abs(corners).max((0, 3, 4))
    return ~(change <= _SMOOTH * size) & np.isfinite(corners).any((0, 3, 4))
