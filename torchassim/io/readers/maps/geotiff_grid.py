"""Where the pixels of a GeoTIFF lie."""

import html
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from pyproj.exceptions import ProjError

from torchassim.io.coordinates.crs import crs_of_text, is_usable
from torchassim.io.coordinates.ground import unprojected
from torchassim.io.readers.maps import geokeys
from torchassim.io.readers.maps.raster import DOUBT, regular_grid

_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION = 33550, 33922, 34264
PLACING_TAGS = (_TIE_POINTS, _TRANSFORMATION)
GRID_TAGS = (*PLACING_TAGS, _PIXEL_SCALE, *range(geokeys.DIRECTORY, geokeys.DIRECTORY + 3))
_UNKNOWN = (
    "states no projection that is known, so lengths are in {}, not on the ground. "
    "gdal_edit -a_srs gives it one."
)


def grid_of_tags(shape: tuple[int, int], tags: Mapping[int, Any], path: Path) -> xarray.Dataset:
    """Return the coordinates, with `crs` if the projection is known, or none without a unit."""
    keys = geokeys.read_keys(tags)
    affine = _affine(tags, geokeys.pixel_is_point(keys))
    if affine is None:
        doubt = "has control points but no grid, so lengths are in pixels. gdalwarp gives it one."
        return xarray.Dataset(attrs={DOUBT: doubt} if _TIE_POINTS in tags else {})
    return _grid(shape, affine, tuple(keys.items()), _sidecar_wkt(path))


def _sidecar_wkt(path: Path) -> str:
    """GDAL puts a system that GeoTIFF cannot hold, such as a rotated pole, in a file beside it."""
    with suppress(OSError), path.with_name(f"{path.name}.aux.xml").open(errors="replace") as file:
        if found := re.search(r"<SRS[^<>]*>([^<]*)</SRS>", file.read(2**16)):
            return html.unescape(found[1])
    return ""


def _affine(tags: Mapping[int, Any], is_point: bool) -> tuple[float, ...] | None:
    """Return x, then y, each as its steps to the next column and row, and its first edge."""
    if _TRANSFORMATION in tags:
        matrix = np.reshape(tags[_TRANSFORMATION], (4, 4))[:2, [0, 1, 3]]
    elif _PIXEL_SCALE in tags and _TIE_POINTS in tags:
        (width, height), (column, row, _, x, y) = tags[_PIXEL_SCALE][:2], tags[_TIE_POINTS][:5]
        matrix = np.array([[width, 0, x - column * width], [0, -height, y + row * height]])
    else:
        return None
    matrix[:, 2] -= is_point * matrix[:, :2].sum(1) / 2
    return tuple(matrix.ravel().tolist())


@lru_cache(maxsize=1)
def _grid(
    shape: tuple[int, int], affine: tuple[float, ...], keys: tuple[tuple[int, Any], ...], wkt: str
) -> xarray.Dataset:
    """The files of a sequence share one. A turned grid gets each cell's longitude and latitude."""
    matrix, crs, metres = np.reshape(affine, (2, 3)), None, None
    with suppress(ProjError, LookupError, StopIteration):
        metres = geokeys.metres(dict(keys))
        crs = crs_of_text(wkt) if wkt else geokeys.crs_of_keys(dict(keys))
    is_turned = matrix[0, 1] or matrix[1, 0]
    if crs is None or not is_usable(crs):
        if not metres:
            return xarray.Dataset(attrs={DOUBT: _UNKNOWN.format("pixels")})
        steps = np.hypot(*matrix[:, :2]) * [1, -1] if is_turned else matrix.diagonal()
        grid = regular_grid(shape, matrix[:, 2] * metres, steps * metres, None)
        return grid.assign_attrs({DOUBT: _UNKNOWN.format("metres on the map")})
    if not is_turned:
        return regular_grid(shape, matrix[:, 2], matrix.diagonal(), crs)
    rows, columns = np.indices(shape) + 0.5
    lon, lat = unprojected(crs, *(a * columns + b * rows + c for a, b, c in matrix))
    # Given a grid mapping too, GDAL would take the numbers of columns and rows for degrees.
    return xarray.Dataset(coords={"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)})
