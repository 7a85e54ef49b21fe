"""Ties a file's x and y to the Earth: by the projection that it states, or its cells' degrees."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray
from pyproj import CRS
from pyproj.exceptions import ProjError

from torchassim.flow import is_grid_mapping
from torchassim.io.coordinates.cf import text
from torchassim.io.coordinates.crs import axis_attributes, completed_mapping
from torchassim.io.coordinates.ground import Ground, method_name
from torchassim.io.coordinates.quantities import size_in
from torchassim.io.coordinates.space import SpatialAxes

log = logging.getLogger(__name__)

_RADIANS = {r"rad(ian)?s?": 1.0, r"(micro|u|µ)rad(ian)?s?": 1e-6, r"deg(ree)?s?.*": np.pi / 180}
_TRUE_ENOUGH, _LARGEST_DISTORTION = 0.01, 20.0
"""Of a scale found from degrees. The Earth's flattening explains less, and no map has more."""
_SMALLEST_MAP = 1e4
"""In metres. Over less, degrees in single precision are too coarse to give a scale."""


def georeferenced(
    spatial_axes: SpatialAxes,
    crs: CRS | None,
    mapping: str | None,
    lines: Sequence[str],
    angles: Sequence[str],
    name: str,
) -> SpatialAxes:
    """Return axes with their projection, given the names of x and y, and of the cells' degrees."""
    if crs is None:
        is_flat_map = all(angles) and not spatial_axes.spherical and spatial_axes.unit == "m"
        return _by_table(spatial_axes, angles) if is_flat_map else spatial_axes
    coordinates = _with_mapping(spatial_axes.coordinates, crs, mapping or "crs")
    described = replace(spatial_axes, coordinates=coordinates)
    # Longitudes and latitudes need no projection, unless some cells are off the Earth.
    if described.spherical and all(np.isfinite(coordinates[a]).all() for a in angles):
        return described
    if not all(lines):
        return described
    found = _on_projection(described, crs, (lines[0], lines[1]))
    if found is None and not (crs.is_geographic and not crs.is_derived and described.unit == "m"):
        log.warning(
            "%s: %s and %s do not fit its projection, %s, which is therefore not used. "
            "Check their units.",
            *(name, *lines, method_name(crs)),
        )
    return found or georeferenced(spatial_axes, None, None, lines, angles, name)


def _with_mapping(coordinates: xarray.Dataset, crs: CRS, name: str) -> xarray.Dataset:
    """Return coordinates with one grid mapping, under this name."""
    own = coordinates.variables[name].attrs if name in coordinates.variables else {}
    others = [key for key, values in coordinates.variables.items() if is_grid_mapping(values)]
    return coordinates.drop_vars(others).assign_coords({name: completed_mapping(crs, own)})


def _on_projection(axes: SpatialAxes, crs: CRS, lines: tuple[str, str]) -> SpatialAxes | None:
    coordinates = axes.coordinates.copy()
    for line, attributes in zip(lines, axis_attributes(crs), strict=True):
        own = coordinates.variables[line]
        if not text(own, "units") and axes.unit == "pixel" and own.values.min() in (0, 1):
            return None  # It only counts the cells.
        own.attrs = attributes | {key: value for key, value in own.attrs.items() if value != ""}
    x, y = (_size(text(coordinates.variables[line], "units"), crs) for line in lines)
    if not (x and y):
        return None
    placed = replace(axes, coordinates=coordinates, axes=lines, unit="m", is_map=True)
    if crs.is_geographic and not crs.is_derived:
        return (
            replace(placed, spherical=True) if np.abs(placed.positions()[1]).max() <= 90 else None
        )
    try:
        ground = Ground.of_crs(crs, (x, y))
    except ProjError:
        return None
    placed = replace(placed, spherical=False, ground=ground, has_implied_size=axes.unit != "m")
    some = (np.linspace(line.min(), line.max(), 9) for line in placed.positions())
    covered = ground.covers(*some)
    has_edge = ground.has_edge or not covered.all()
    return replace(placed, ground=replace(ground, has_edge=has_edge)) if covered.any() else None


def _size(unit: str, crs: CRS) -> float:
    """Return a unit in the projection's metres, or a rotated pole's degrees, or else 0."""
    radians = next((size for form, size in _RADIANS.items() if re.fullmatch(form, unit)), 0.0)
    if crs.is_geographic:
        return float(np.degrees(radians))
    if radians:  # A geostationary projection's metres are its scan angles times its height.
        parameters = crs.coordinate_operation.params if crs.coordinate_operation else []
        heights = (p for p in parameters if p.name.lower().replace("_", " ") == "satellite height")
        return radians * next((float(p.value) * p.unit_conversion_factor for p in heights), 0.0)
    if found := re.fullmatch(r"(\d+\.?\d*) *(\w+)", unit):
        return float(found[1]) * size_in("m", found[2])
    is_own = "foot" in unit or "feet" in unit or unit == "1"
    return size_in("m", unit) or crs.axis_info[0].unit_conversion_factor * is_own


def _by_table(axes: SpatialAxes, angles: Sequence[str]) -> SpatialAxes:
    """Take the scale of a map that states no projection from its longitudes and latitudes."""
    x, y = (line.ravel() for line in axes.positions())
    lon, lat = (axes.coordinates[name].values.astype(np.float64) for name in angles)
    extent = min(np.ptp(x) * axes.scales[0], np.ptp(y) * axes.scales[1])
    rising = all(len(np.unique(line)) == len(line) > 3 for line in (x, y))
    whole = lon.shape == lat.shape == (len(y), len(x)) and np.isfinite([lon, lat]).all()
    if not (rising and whole and extent >= _SMALLEST_MAP):
        return axes
    ground = Ground.of_table(x, y, lon, lat, axes.scales)
    some = (np.linspace(line.min(), line.max(), 5) for line in (x, y))
    scale = ground.scale(next(some), next(some), eastward=False)
    with np.errstate(divide="ignore"):
        distortion = np.abs(np.log([scale[n, n] / axes.scales[n] for n in (0, 1)])).max()
    is_map = _TRUE_ENOUGH < distortion < np.log(_LARGEST_DISTORTION)
    return replace(axes, ground=ground) if is_map else axes
