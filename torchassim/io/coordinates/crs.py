"""The coordinate reference system that a file states, and its form as a CF grid mapping."""

import logging
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import numpy as np
import xarray
from pyproj import CRS, network
from pyproj.exceptions import CRSError

from torchassim.flow import is_grid_mapping

log = logging.getLogger(__name__)

_WKT = ("crs_wkt", "spatial_ref", "esri_pe_string")
_DEFINITION = re.compile(r"(gdal_|map_|grid_)?proj\w*|(pyproj_)?[cs]rs")
"""The names of attributes that may hold a PROJ string, WKT or an EPSG code."""
_CODE = re.compile(r"epsg(_code)?")
_LOOKS_DEFINED = re.compile(r"proj=|epsg:|^\s*[A-Z]+\[", re.IGNORECASE)
_ELLIPSOID_IN_KM = re.compile(r"\+(a|R)=6\d{3}(\.\d*)?(?!\S)")
_FALSE_ORIGIN = ("false_easting", "false_northing")


@contextmanager
def offline() -> Iterator[None]:
    """No datum is shifted, so PROJ needs no grid file. It must not fetch one that a file names."""
    switch: Any = network
    if enabled := switch.is_network_enabled():
        switch.set_network_enabled(False)
    try:
        yield
    finally:
        if enabled:
            switch.set_network_enabled(True)


@lru_cache(maxsize=32)
@offline()
def crs_of_text(definition: str, in_metres: bool = False) -> CRS:
    """Return the horizontal system of a PROJ string, of WKT or of an EPSG code.

    KNMI and DWD give the Earth's radius in kilometres, to get coordinates in kilometres.
    """
    definition = re.sub(r"\+init=(epsg:\d+).*", r"\1", definition.strip(), flags=re.IGNORECASE)
    units = r"\+(units|to_meter)=\S+"
    if _ELLIPSOID_IN_KM.search(definition):
        lengths = r"(\+(?:a|b|R|h|x_0|y_0)=)(\S+)"
        definition = re.sub(lengths, lambda m: f"{m[1]}{1e3 * float(m[2]):.12g}", definition)
        definition = re.sub(units, "", definition) + " +units=km"
    return _horizontal(CRS(re.sub(units, "", definition) if in_metres else definition))


def _horizontal(crs: CRS) -> CRS:
    """Leave out heights and datum shifts, which alone could make PROJ look for grid files."""
    while crs.is_bound or crs.is_compound:
        crs = crs.source_crs or crs.sub_crs_list[0]
    return crs


def grid_mapping(crs: CRS) -> xarray.Variable:
    """Return the variable that describes a system in CF's terms, as far as it has any, and WKT."""
    return xarray.Variable((), np.int32(0), dict(_cf_attributes(crs.srs)))


@lru_cache(maxsize=32)
@offline()
def _cf_attributes(definition: str) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):  # What CF's parameters lose, the WKT keeps.
        try:
            found = CRS(definition).to_cf()
        except KeyError:
            found = {"crs_wkt": CRS(definition).to_wkt()}
    kind, parallel = found.get("grid_mapping_name"), found.get("standard_parallel")
    if kind in ("polar_stereographic", "lambert_conformal_conic") and parallel is not None:
        origin = 90 * np.sign(parallel) if kind == "polar_stereographic" else parallel
        found.setdefault("latitude_of_projection_origin", origin)
    if kind == "mercator" and "scale_factor_at_projection_origin" in found:
        found.pop("standard_parallel", None)  # CF wants only one of the two.
    # CF wants the names of the datum and its parts from a list of its own. The WKT has them.
    names = {key for key in found if key.endswith("_name")} - {"grid_mapping_name"}
    return {key: value for key, value in found.items() if key not in names}


def completed_mapping(crs: CRS, own: Mapping[Any, Any], metres: float | None) -> xarray.Variable:
    """Return a file's own grid mapping with what it leaves out, for x and y of so many `metres`.

    Its WKT stays, as that may hold a datum shift. Its GeoTransform goes, as a crop would belie it.
    """
    found = dict(_cf_attributes(crs.srs))
    texts = [str(own[key]) for key in _WKT if key in own and _parsed(str(own[key]), 1.0)]
    kept = {key: value for key, value in own.items() if key not in (*_WKT, "GeoTransform")}
    if metres and crs.is_projected and not math.isclose(metres, unit_length(crs), rel_tol=1e-5):
        # GDAL takes x and y in the unit of the WKT. Only with none does it read their own unit.
        for key in set(_FALSE_ORIGIN) & set(found):
            found[key] *= unit_length(crs) / metres
        found["crs_wkt"], texts = _in_unit(crs, metres).to_wkt(), []
        if "grid_mapping_name" in own and own.keys().isdisjoint(_WKT):
            del found["crs_wkt"]
    if "standard_parallel" in kept:
        found.pop("scale_factor_at_projection_origin", None)
    if texts and "[" in texts[0]:
        found["crs_wkt"] = texts[0]
    return xarray.Variable((), np.int32(0), found | kept)


def unit_length(crs: CRS) -> float:
    """Return a projection's unit of x and y in metres, or that of longitude in radians."""
    return crs.axis_info[0].unit_conversion_factor


def _in_unit(crs: CRS, metres: float) -> CRS:
    definition = {key: value for key, value in crs.to_json_dict().items() if key != "id"}
    name = {1.0: "metre", 1e3: "kilometre"}.get(metres, f"{metres:.15g} metres")
    for axis in definition["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return CRS.from_json_dict(definition)


def axis_attributes(crs: CRS | None) -> list[dict[str, str]]:
    """Return those of x and of y."""
    if crs is not None and crs.is_geographic:
        if crs.is_derived:
            return [
                {"standard_name": f"grid_{n}itude", "units": "degrees"} for n in ("long", "lat")
            ]
        return [{"units": "degrees_east"}, {"units": "degrees_north"}]
    metres = 1.0 if crs is None else unit_length(crs)
    unit = {1.0: "m", 1e3: "km", 0.3048: "ft"}.get(metres, f"{metres:.15g} m")
    return [{"standard_name": f"projection_{axis}_coordinate", "units": unit} for axis in "xy"]


def mapping_name(data: xarray.Dataset, variable: str) -> str | None:
    """Return the variable that holds a field's grid mapping: the one it names, or the only one."""
    if (name := _named_mapping(data.variables[variable])) in data.variables:
        return name
    found = [
        str(key)
        for key, values in data.variables.items()
        if values.size <= 1 and (is_grid_mapping(values) or _definitions(values.attrs))
    ]
    return found[0] if len(found) == 1 else None


def _named_mapping(field: xarray.Variable) -> str:
    stated = field.attrs.get("grid_mapping") or field.encoding.get("grid_mapping") or ""
    return str(stated).partition(":")[0].strip()


def stated_crs(data: xarray.Dataset, variable: str, metres: float) -> CRS | None:
    """Return a field's system, from its grid mapping, or else its own or the file's attributes.

    CF gives the false origin in the unit of the coordinates, which is so many `metres`.
    """
    key = mapping_name(data, variable)
    mapping = data.variables[key].attrs if key else {}
    candidates: list[Any] = [str(mapping[key]) for key in _WKT if key in mapping]
    parameters = [_hashable(mapping)] if "grid_mapping_name" in mapping else []
    others = _definitions(data.variables[variable].attrs) + _definitions(data.attrs)
    candidates += _definitions(mapping) + parameters + others
    found = next(filter(None, (_parsed(each, metres) for each in candidates)), None)
    return found if found is not None and is_usable(found) else None


def is_usable(crs: CRS) -> bool:
    """Return whether a system is a projection, or has longitudes and latitudes in degrees."""
    return crs.is_projected or (crs.is_geographic and math.isclose(unit_length(crs), math.pi / 180))


def report_unused_mapping(data: xarray.Dataset, variable: str, name: str) -> None:
    """Warn of a projection that a field claims to have, and that `stated_crs` did not find."""
    named = _named_mapping(data.variables[variable])
    if named and named not in data.variables:
        cause = f"lacks the variable {named}, which holds the projection of {variable}"
        cure = "Keep that variable with the field"
    elif named or mapping_name(data, variable) or _definitions(data.attrs):
        cause, cure = "has a projection that is not understood", "Give it a valid crs_wkt"
    else:
        return
    log.warning("%s %s, so lengths are those on the map, not on the ground. %s.", name, cause, cure)


def _definitions(attributes: Mapping[Any, Any]) -> list[str]:
    texts = {str(key).lower(): str(value) for key, value in attributes.items()}
    named = (text for key, text in texts.items() if key in _WKT or _DEFINITION.fullmatch(key))
    codes = (text.rpartition(":")[2] for key, text in texts.items() if _CODE.fullmatch(key))
    return [*filter(_LOOKS_DEFINED.search, named), *(f"EPSG:{c}" for c in codes if c.isdigit())]


def _hashable(attributes: Mapping[Any, Any]) -> tuple[tuple[str, Any], ...]:
    values = {key: _listed(value) for key, value in attributes.items() if key not in _WKT}
    return tuple((key, each[0] if len(each) == 1 else tuple(each)) for key, each in values.items())


def _listed(value: Any) -> list[Any]:
    """Some writers give numbers as text."""
    with suppress(ValueError):
        if isinstance(value, str) and value.strip():
            return [float(word) for word in value.replace(",", " ").split()]
    return list(np.ravel(value).tolist())


@lru_cache(maxsize=32)
@offline()
def _parsed(candidate: str | tuple[tuple[str, Any], ...], metres: float) -> CRS | None:
    try:
        if isinstance(candidate, str):
            return crs_of_text(candidate)
        return _horizontal(CRS.from_cf(_completed(dict(candidate), metres)))
    except (CRSError, LookupError, TypeError, ValueError, AttributeError):
        return None


def _completed(parameters: dict[str, Any], metres: float) -> dict[str, Any]:
    """Return CF's parameters as pyproj needs them. Those left out have PROJ's own defaults."""
    kind, parallel = parameters["grid_mapping_name"], parameters.get("standard_parallel")
    if kind == "geostationary" and "fixed_angle_axis" not in parameters:
        parameters.setdefault("sweep_angle_axis", "y")
    if kind == "polar_stereographic":  # This parameter goes by two names.
        longitude = parameters.get("longitude_of_projection_origin", 0.0)
        parameters.setdefault("straight_vertical_longitude_from_pole", longitude)
    if kind == "lambert_conformal_conic" and np.isscalar(parallel):
        # Given only one, pyproj would put the origin on it, whatever the file says.
        parameters.setdefault("latitude_of_projection_origin", parallel)
        parameters["standard_parallel"] = parallel, parallel
    for key in set(_FALSE_ORIGIN) & set(parameters):
        parameters[key] = float(parameters[key]) * metres
    for key in {"earth_radius", "semi_major_axis", "semi_minor_axis"} & set(parameters):
        parameters[key] = float(parameters[key]) * (1e3 if float(parameters[key]) < 1e4 else 1)
    # Without a meridian, pyproj spends half a second looking up Greenwich by its name.
    return {"longitude_of_prime_meridian": 0.0} | parameters
