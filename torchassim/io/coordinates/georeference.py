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
from torchassim.io.coordinates.crs import axis_attributes, completed_mapping, unit_length
from torchassim.io.coordinates.ground import Ground, method_name, on_sphere
from torchassim.io.coordinates.quantities import size_in
from torchassim.io.coordinates.space import SpatialAxes

log = logging.getLogger(__name__)

_RADIANS = {r"rad(ian)?s?": 1.0, r"(micro|u|µ)rad(ian)?s?": 1e-6, r"deg(ree)?s?.*": np.pi / 180}
_TRUE_ENOUGH, _LARGEST_DISTORTION = 0.01, 20.0
"""Of a scale found from degrees. The Earth's flattening explains less, and no map has more."""
_SMALLEST_MAP = 1e4
"""In metres. Over less, degrees in single precision are too coarse to give a scale."""
_SAME_REGION = 1e5
"""In metres. A sphere taken for an ellipsoid moves a place by less, and its scale by under 1%."""


def georeferenced(
    axes: SpatialAxes,
    crs: CRS | None,
    mapping: str | None,
    lines: Sequence[str],
    angles: Sequence[str],
    name: str,
) -> SpatialAxes:
    """Return axes with their projection, given the names of x and y, and of the cells' degrees."""
    if crs is None:
        is_flat_map = all(angles) and not axes.spherical and axes.unit == "m"
        return _by_table(axes, angles) if is_flat_map else axes
    has_lines = all(lines) and not _counts_cells(axes, lines)
    units = [text(axes.coordinates.variables[line], "units") for line in lines if has_lines]
    sizes = [_size(axes.coordinates.variables[line], crs) for line in lines if has_lines]
    described = _with_mapping(axes, crs, mapping or "crs", sizes[0] if sizes else None)
    if axes.spherical and (not has_lines or _degrees_suffice(axes, crs)):
        return described
    found = None
    if has_lines and all(sizes):
        found = _on_projection(described, crs, (lines[0], lines[1]), (sizes[0], sizes[1]))
    if found is not None and _agrees_with_table(found, angles):
        if not all(units) and crs.is_projected:
            log.warning(
                "%s: %s and %s have no unit, and are taken to be in %s, as the projection "
                "suggests. If they are not, give them units, or add pixel_size.",
                *(name, *lines, found.coordinate_units[0]),
            )
        return found
    if not (crs.is_geographic and not crs.is_derived and axes.unit == "m"):
        log.warning(
            "%s: %s and %s do not fit its projection, %s, which is therefore not used. "
            "Check their units and their origin.",
            *(name, *axes.axes, method_name(crs)),
        )
    return georeferenced(axes, None, None, lines, angles, name)


def _counts_cells(axes: SpatialAxes, lines: Sequence[str]) -> bool:
    values = (axes.coordinates.variables[line] for line in lines)
    return all(
        text(line, "units") in ("", "1")
        and line.values.min() in (0, 1)
        and (np.abs(np.diff(line.values.astype(np.float64))) == 1).all()
        for line in values
    )


def _degrees_suffice(axes: SpatialAxes, crs: CRS) -> bool:
    """Return whether the axes are true degrees, all on the Earth, that do not go round a pole."""
    longitude = axes.coordinates.variables[axes.axes[0]]
    if crs.is_geographic and crs.is_derived and longitude.ndim == 1:
        return text(longitude, "standard_name") == "longitude"
    x, y = axes.positions()
    return bool(np.isfinite(x + y).all() and (np.abs(np.diff(x, axis=0)) < 180).all())


def _with_mapping(axes: SpatialAxes, crs: CRS, name: str, metres: float | None) -> SpatialAxes:
    """Return axes with one grid mapping, under this name."""
    variables = axes.coordinates.variables
    mapping = completed_mapping(crs, variables[name].attrs if name in variables else {}, metres)
    others = [key for key, values in variables.items() if is_grid_mapping(values)]
    coordinates = axes.coordinates.drop_vars(others).assign_coords({name: mapping})
    return replace(axes, coordinates=coordinates)


def _on_projection(
    axes: SpatialAxes, crs: CRS, lines: tuple[str, str], sizes: tuple[float, float]
) -> SpatialAxes | None:
    """Return axes that are the x and y of a system, or None if they lie nowhere on the Earth."""
    is_rotated, described = crs.is_geographic and crs.is_derived, {}
    for line, size, usual in zip(lines, sizes, axis_attributes(crs), strict=True):
        own = axes.coordinates.variables[line]
        values, attributes = own.values, {k: v for k, v in own.attrs.items() if str(v)}
        if size == _satellite_height(crs):
            usual["units"] = "rad"
        if is_rotated and size == 1:  # Files mislabel these as true degrees, or wrap them at 360.
            values, attributes = np.unwrap(values, period=360), attributes | usual
        described[line] = own.dims, values, usual | attributes
    coordinates = axes.coordinates.assign_coords(described)
    placed = replace(axes, coordinates=coordinates, axes=lines, unit="m", is_map=True)
    if crs.is_geographic and not is_rotated:
        is_latitude = np.abs(coordinates[lines[1]]).max() <= 90
        return replace(placed, spherical=True) if is_latitude else None
    try:
        ground = Ground.of_crs(crs, sizes)
    except ProjError:
        return None
    placed = replace(placed, spherical=False, ground=ground, has_implied_size=axes.unit != "m")
    some = (np.linspace(line.min(), line.max(), 9) for line in placed.positions())
    covered = ground.covers(*some)
    has_edge = ground.has_edge or not covered.all()
    return replace(placed, ground=replace(ground, has_edge=has_edge)) if covered.any() else None


def _size(line: xarray.Variable, crs: CRS) -> float:
    """Return the unit of x or y in the projection's metres, or a rotated pole's degrees, or 0."""
    unit = text(line, "units")
    radians = next((size for form, size in _RADIANS.items() if re.fullmatch(form, unit)), 0.0)
    if crs.is_geographic:
        return float(np.degrees(radians)) if unit else 1.0
    height = _satellite_height(crs)
    if radians or (height and not unit and np.abs(line.values).max() < 1):
        return (radians or 1.0) * height
    if found := re.fullmatch(r"(\d+\.?\d*) *([a-z]+)", unit):
        return float(found[1]) * size_in("m", found[2])
    is_own = "foot" in unit or "feet" in unit or unit in ("", "1")
    return size_in("m", unit) or unit_length(crs) * is_own


def _satellite_height(crs: CRS) -> float:
    """A geostationary projection's metres are its scan angles times this. Others have 0."""
    parameters = crs.coordinate_operation.params if crs.coordinate_operation else []
    heights = (p for p in parameters if p.name.lower().replace("_", " ") == "satellite height")
    return next((float(p.value) * p.unit_conversion_factor for p in heights), 0.0)


def _agrees_with_table(axes: SpatialAxes, angles: Sequence[str]) -> bool:
    """Return whether the projection puts some cells where their own degrees, if any, put them."""
    if axes.ground is None or not all(angles) or set(angles) & set(axes.axes):
        return True
    some = axes.thinned(4)
    lon, lat, x, y = xarray.broadcast(*(some.coordinates[name] for name in (*angles, *axes.axes)))
    places = axes.ground.geocentric(*(line.values.astype(np.float64) for line in (x, y)))
    valid = np.where(np.abs(lat.values) <= 90, lat.values, np.nan)
    distances = np.linalg.norm(places - on_sphere(lon.values, valid), axis=0)
    return not (distances > _SAME_REGION).sum() > np.isfinite(distances).sum() / 2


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
