"""Which dimensions of a NetCDF variable are time, y and x, and what lengths they stand for."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray

from torchassim.errors import InputError
from torchassim.io.coordinates.cf import DEGREES, geographic_role, is_time, plain, text
from torchassim.io.coordinates.crs import mapping_name, report_unused_mapping, stated_crs
from torchassim.io.coordinates.directions import ANGLE
from torchassim.io.coordinates.georeference import georeferenced
from torchassim.io.coordinates.quantities import size_in
from torchassim.io.coordinates.space import SpatialAxes
from torchassim.io.readers.selection import chosen_indices

log = logging.getLogger(__name__)

_NAMES = {
    "x": r"n?x[c\d]?|x_\w+|xi_\w+|n?i|col(umn)?s?|rlon|east(ing)?|west_east|width",
    "y": r"n?y[c\d]?|y_\w+|eta_\w+|n?j|rows?|rlat|north(ing)?|south_north",
}
_VERTICAL = r".*(depth|lev|height|altitude|layer|member|band|channel).*|z|s_rho"


@dataclass(frozen=True)
class Layout:
    time: str | None
    """The dimension along the frames. A file of one frame may have none."""
    y: str
    x: str
    selected: Mapping[str, int]


def layout_of(data: xarray.Dataset, variable: str, select: Mapping[str, Any], name: str) -> Layout:
    dims = [str(dim) for dim in data[variable].dims]
    y, x = _plane(data, [dim for dim in dims if dim not in select] or dims, name)
    others = [dim for dim in dims if dim not in (y, x)]
    free = [dim for dim in others if dim not in select]
    times = [dim for dim in free if is_time(dim, data.variables.get(dim))]
    times = times or [dim for dim in free if data.sizes[dim] > 1 and not _is_vertical(data, dim)]
    time = max(times, key=lambda dim: data.sizes[dim] > 1, default=None)
    extra = {dim: data[dim].values.tolist() for dim in others if dim != time}
    return Layout(time, y, x, chosen_indices(f"{variable} in {name}", extra, select))


def time_variable(data: xarray.Dataset, dimension: str | None) -> str | None:
    """Return the name of the times of the frames: along this dimension, or else a single one."""
    found = [
        str(name)
        for name, variable in data.variables.items()
        if (variable.dims == (dimension,) or (dimension is None and variable.size == 1))
        and (name == dimension or is_time(str(name), variable))
    ]

    def rank(name: str) -> tuple[bool, ...]:
        variable = data.variables[name]
        dated = " since " in text(variable, "units") or variable.dtype.kind == "M"
        return dated, "ref" not in name, name in (dimension, "time"), "units" in variable.attrs

    return max(found, key=rank, default=None)


def spatial_axes_of(
    data: xarray.Dataset, variable: str, layout: Layout, name: str
) -> SpatialAxes | None:
    """Return where the cells lie, or None if the file does not say."""
    plane, mapping = (layout.y, layout.x), mapping_name(data, variable)
    data = data.isel(dict(layout.selected))
    known = {
        str(key): plain(values)
        for key, values in data.variables.items()
        if set(values.dims) <= set(plane)
        and (
            key in data.coords
            or key == mapping
            or geographic_role(str(key), values)
            or values.ndim == 1
        )
        and not is_time(str(key), values)
        and key != ANGLE
    }
    coordinates = xarray.Dataset(coords=known).transpose(*plane, missing_dims="ignore")
    lines = [_line(coordinates, dim) for dim in plane[::-1]]
    angles = [_angle(coordinates, axis) for axis in "xy"]
    metres = [line and size_in("m", text(coordinates.variables[line], "units")) for line in lines]
    flat = all(angles) and all(coordinates[angle].ndim == 1 for angle in angles)
    on_plane = partial(SpatialAxes, coordinates, plane)
    if all(angles) and (flat or not all(metres)):
        spatial_axes = on_plane((angles[0], angles[1]), "m", spherical=True, is_map=True)
    elif all(metres):
        scales = float(metres[0]), float(metres[1])
        spatial_axes = on_plane((lines[0], lines[1]), "m", scales, is_map=True)
    elif all(lines):
        unit = _own_unit([coordinates.variables[line] for line in lines])
        spatial_axes = on_plane((lines[0], lines[1]), unit, is_map=unit != "pixel")
    else:
        return None
    crs = stated_crs(data, variable, metres[0] or 1.0)
    spatial_axes = georeferenced(spatial_axes, crs, mapping, lines, angles, name)
    if crs is None and spatial_axes.ground is None and not spatial_axes.spherical:
        report_unused_mapping(data, variable, name)
    for axis in spatial_axes.axes:
        values = spatial_axes.coordinates.variables[axis]
        _require_usable(values, f"{axis} in {name}", spatial_axes.spherical)
    return spatial_axes


def _plane(data: xarray.Dataset, dims: list[str], name: str) -> tuple[str, str]:
    """Return the dimensions along y and x. Unless the file tells, they are the last two."""
    roles = {role: dim for dim in dims if (role := _role(data, dim))}
    rest = [dim for dim in dims if dim not in roles.values()]
    rest = [dim for dim in rest if not is_time(dim, data.variables.get(dim))]
    rest = [dim for dim in rest if data.sizes[dim] > 1]
    for role in "xy":
        if role not in roles and rest:
            roles[role] = rest.pop()
            log.info("%s: %s is taken as %s.", name, roles[role], role)
    if len(roles) < 2:
        raise InputError(
            f"{name}: of the dimensions {', '.join(dims)}, no two can be y and x. "
            "Choose another variable, or select along fewer dimensions."
        )
    return roles["y"], roles["x"]


def _role(data: xarray.Dataset, dim: str) -> str | None:
    along = {str(name): values for name, values in data.variables.items() if values.dims == (dim,)}
    for role in "xy":
        marks = (
            f"projection_{role}_coordinate",
            "grid_longitude" if role == "x" else "grid_latitude",
        )
        for name, values in along.items():
            marked = text(values, "axis") == role or text(values, "standard_name") in marks
            if marked or geographic_role(name, values) == role:
                return role
        if re.fullmatch(f"{_NAMES[role]}|{DEGREES[role][0]}", dim.lower()):
            return role
    return None


def _is_vertical(data: xarray.Dataset, dim: str) -> bool:
    values = data[dim].variable
    marked = "positive" in values.attrs or text(values, "axis") == "z"
    return marked or bool(re.fullmatch(_VERTICAL, dim.lower()))


def _angle(coordinates: xarray.Dataset, role: str) -> str:
    variables = {str(name): values for name, values in coordinates.variables.items() if values.ndim}
    found = [name for name, values in variables.items() if geographic_role(name, values) == role]
    return min(found, key=lambda name: variables[name].ndim, default="")


def _line(coordinates: xarray.Dataset, dim: str) -> str:
    """Return the name of the coordinate along one dimension, or nothing."""
    for name, values in sorted(coordinates.variables.items(), key=lambda item: item[0] != dim):
        named = name == dim or re.fullmatch("|".join(_NAMES.values()), str(name).lower())
        if named and values.dims == (dim,) and values.dtype.kind in "iuf":
            return str(name)
    return ""


def _own_unit(lines: list[xarray.Variable]) -> str:
    """Return the unit of coordinates that are no known length. Steps of 1 count pixels."""
    units = {text(line, "units") for line in lines} - {"1", "px", "pixel", "pixels"}
    if units <= {""} and all(
        (np.abs(np.diff(line.values.astype(float))) == 1).all() for line in lines
    ):
        return "pixel"
    return units.pop() if len(units) == 1 else ""


def _require_usable(axis: xarray.Variable, name: str, spherical: bool) -> None:
    if not np.isfinite(axis.values).all():
        raise InputError(f"{name} has missing values. Cut the file to where it has none.")
    if axis.ndim == 1 and len(np.unique(axis.values)) < axis.size:
        raise InputError(f"{name} repeats a value. Remove the repeated row or column.")
    is_latitude = spherical and geographic_role(name.partition(" ")[0], axis) == "y"
    if is_latitude and np.abs(axis).max() > 90.001:
        raise InputError(
            f"{name} is past 90 degrees. Correct it, or give it the units of a length."
        )
