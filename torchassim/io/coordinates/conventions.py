"""The input's coordinates as CF wants them described, whatever the input left out or misspelt."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from torchassim.flow import COUNTS_FRAMES, NO_DATE
from torchassim.io.coordinates.cf import geographic_role, text
from torchassim.io.coordinates.quantities import SECONDS, unit_and_origin
from torchassim.io.coordinates.space import SpatialAxes

_GEOGRAPHIC = {
    "x": {"standard_name": "longitude", "units": "degrees_east"},
    "y": {"standard_name": "latitude", "units": "degrees_north"},
}
_ROTATED = {"grid_longitude": "X", "grid_latitude": "Y"}
"""GDAL finds a rotated pole's coordinates only by their `axis`."""


def described_time(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes of a time, with a unit and an origin."""
    described = {"long_name": "time", **attributes, "standard_name": "time"}
    units = str(attributes.get("units", "")).strip()
    if unit_and_origin(units)[1]:
        return described
    for spellings in SECONDS:
        if re.fullmatch(spellings, units.lower()):
            return described | {"units": f"{spellings.split('|')[-1].rstrip('?')} {NO_DATE}"}
    own = {"long_name": f"{described['long_name']} ({units})"} if units else {}
    return described | own | COUNTS_FRAMES


def described_coordinates(spatial_axes: SpatialAxes) -> xarray.Dataset:
    """Return the coordinates of spatial axes, with the same values."""
    variables = {}
    for key, variable in spatial_axes.coordinates.variables.items():
        name, attributes, values = str(key), dict(variable.attrs), variable.values
        if role := geographic_role(name, variable):
            attributes |= _GEOGRAPHIC[role]
        elif attributes.pop("axis", None) == "Z":  # VTK would wrap an X and a Y around a globe.
            attributes["axis"] = "Z"
        if axis := _ROTATED.get(text(variable, "standard_name")):
            attributes["axis"] = axis
        if name in spatial_axes.axes and "units" in attributes:
            if text(variable, "units").startswith(("pixel", "px")):
                attributes |= {"units": "1", "long_name": f"{name}, in pixels"}
            if spatial_axes.is_map and spatial_axes.unit == "m" and not role:
                letter = "xy"[spatial_axes.axes.index(name)]
                attributes.setdefault("standard_name", f"projection_{letter}_coordinate")
        if "standard_name" not in attributes:
            attributes.setdefault("long_name", name)
        if values.dtype.kind == "u" or values.dtype == np.int64:  # CF 1.8 has neither.
            small = values.astype(np.int32)
            values = small if np.array_equal(small, values) else values.astype(np.float64)
        variables[name] = xarray.Variable(variable.dims, values, attributes)
    return xarray.Dataset(coords=variables)
