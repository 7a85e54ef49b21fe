"""The coordinate reference system in a GeoTIFF's keys, numbered as in OGC's GeoTIFF 1.1."""

import math
from collections.abc import Mapping
from enum import IntEnum
from functools import lru_cache
from typing import Any

from pyproj import CRS
from pyproj.crs import CoordinateOperation, Datum, Ellipsoid
from pyproj.database import get_units_map

from torchassim.io.coordinates.crs import crs_of_text, unit_length

DIRECTORY, _DOUBLES, _TEXT = 34735, 34736, 34737
"""The TIFF tags of the keys, and of their values that are no short integers."""
_USER_DEFINED = 32767
_GEOGRAPHIC_MODEL, _PIXEL_IS_POINT = 2, 2
_WKT_MARK = "ESRI PE String = "
"""GDAL and ArcGIS put this and WKT in a citation, for a system that the keys cannot describe."""

Keys = Mapping[int, Any]


class Key(IntEnum):
    MODEL = 1024
    RASTER = 1025
    GEODETIC_CRS = 2048
    DATUM = 2050
    ELLIPSOID = 2056
    SEMI_MAJOR_AXIS = 2057
    SEMI_MINOR_AXIS = 2058
    INVERSE_FLATTENING = 2059
    PRIME_MERIDIAN = 2061
    PROJECTED_CRS = 3072
    PROJECTION = 3074
    METHOD = 3075
    LINEAR_UNIT = 3076
    LINEAR_UNIT_SIZE = 3077


_METHODS = {
    1: "tmerc",
    3: "omerc +no_uoff",
    7: "merc",
    8: "lcc",
    9: "lcc",
    10: "laea",
    11: "aea",
    12: "aeqd",
    13: "eqdc",
    14: "stere",
    15: "stere",
    16: "sterea",
    17: "eqc",
    18: "cass",
    19: "gnom",
    20: "mill",
    21: "ortho",
    22: "poly",
    23: "robin",
    24: "sinu",
    25: "vandg",
    26: "nzmg",
    28: "cea",
    9815: "omerc",
}
_LAMBERT_ONE_PARALLEL, _POLAR_STEREOGRAPHIC = 9, 15
_PARAMETERS = {
    "lat_1": (3078,),
    "lat_2": (3079,),
    "lon_0": (3095, 3080, 3084, 3088),
    "lat_0": (3081, 3085, 3089),
    "x_0": (3082, 3086, 3090),
    "y_0": (3083, 3087, 3091),
    "k_0": (3092, 3093),
    "alpha": (3094,),
    "gamma": (3096,),
}
"""PROJ's names, and the keys of a natural origin, a false origin or a centre, which writers mix."""


def read_keys(tags: Mapping[int, Any]) -> dict[int, Any]:
    """After a header, the directory holds each key's number, its value's tag, count and place."""
    directory, keys = tags.get(DIRECTORY, ()), {}
    for start in range(4, len(directory) - 3, 4):
        key, tag, count, place = directory[start : start + 4]
        if tag == _DOUBLES:
            doubles = tags[tag]
            keys[key] = doubles[place] if isinstance(doubles, tuple) else doubles
        else:
            keys[key] = str(tags.get(tag))[place : place + count] if tag == _TEXT else place
    return keys


def pixel_is_point(keys: Keys) -> bool:
    """Return whether tie points are at the centres of pixels, not at their upper left corners."""
    return keys.get(Key.RASTER) == _PIXEL_IS_POINT


def crs_of_keys(keys: Keys) -> CRS | None:
    """Return the system, or None if the keys state none. One that is not known raises."""
    if code := _code(keys, Key.PROJECTED_CRS):
        crs = crs_of_text(f"EPSG:{code}")
        if math.isclose(own := unit_length(crs), metres(keys) or own):
            return crs
        return _projected(_conversion(crs.coordinate_operation), keys, crs.geodetic_crs)
    for text in keys.values():
        if isinstance(text, str) and _WKT_MARK in text:
            return crs_of_text(text.partition(_WKT_MARK)[2].partition("|")[0])
    code = _code(keys, Key.GEODETIC_CRS)
    geodetic = crs_of_text(f"EPSG:{code}") if code else None
    if keys.get(Key.MODEL) == _GEOGRAPHIC_MODEL:
        return geodetic or crs_of_text(f"+proj=longlat {_figure(keys, None)}")
    if code := _code(keys, Key.PROJECTION):
        conversion = _conversion(CoordinateOperation.from_epsg(code))
    elif Key.METHOD in keys:
        conversion = _user_defined(keys)
    else:
        return None
    return _projected(conversion, keys, geodetic)


def metres(keys: Keys) -> float | None:
    """Return the length of the unit of x and y, if the keys give it."""
    code = _code(keys, Key.LINEAR_UNIT)
    return _lengths()[str(code)] if code else keys.get(Key.LINEAR_UNIT_SIZE)


@lru_cache(maxsize=1)
def _lengths() -> dict[str, float]:
    return {unit.code: unit.conv_factor for unit in get_units_map("EPSG", "linear").values()}


def _code(keys: Keys, key: Key) -> int | None:
    return None if keys.get(key) in (0, _USER_DEFINED) else keys.get(key)


def _conversion(operation: Any) -> str:
    """Return the projection's step of a pipeline, without its ellipsoid."""
    steps = operation.to_proj4().split("+step")
    step = next(s for s in steps if not any(w in s for w in ("pipeline", "axisswap", "unitconv")))
    return " ".join(word for word in step.split() if not word.startswith("+ellps"))


def _user_defined(keys: Keys) -> str:
    method, parameters = keys[Key.METHOD], {}
    for name, choices in _PARAMETERS.items():
        for key in [key for key in choices if key in keys][:1]:
            parameters[name] = keys[key] * ((metres(keys) or 1) if name in ("x_0", "y_0") else 1)
    name = _METHODS[method]
    if name in ("merc", "eqc", "cea") and "lat_1" in parameters:
        parameters["lat_ts"] = parameters.pop("lat_1")
    elif name.startswith("omerc"):
        parameters["lonc"] = parameters.pop("lon_0", 0)
    elif method == _LAMBERT_ONE_PARALLEL:
        parameters["lat_1"] = parameters["lat_0"]
    elif method == _POLAR_STEREOGRAPHIC and abs(latitude := parameters["lat_0"]) != 90:
        parameters |= {"lat_0": math.copysign(90, latitude), "lat_ts": latitude}
    return f"+proj={name} " + " ".join(f"+{key}={value!r}" for key, value in parameters.items())


def _projected(conversion: str, keys: Keys, geodetic: CRS | None) -> CRS:
    """A PROJ string knows only the ellipsoid of a datum, so one with a code is put back."""
    crs = crs_of_text(f"{conversion} {_figure(keys, geodetic)} +to_meter={metres(keys) or 1!r}")
    if geodetic is None:
        return crs
    return CRS.from_json_dict(crs.to_json_dict() | {"base_crs": geodetic.to_json_dict()})


def _figure(keys: Keys, geodetic: CRS | None) -> str:
    """Return the ellipsoid and the prime meridian."""
    ellipsoid = geodetic and geodetic.ellipsoid
    if ellipsoid is None and (code := _code(keys, Key.DATUM)):
        ellipsoid = Datum.from_epsg(code).ellipsoid
    if ellipsoid is None and (code := _code(keys, Key.ELLIPSOID)):
        ellipsoid = Ellipsoid.from_epsg(code)
    if isinstance(ellipsoid, Ellipsoid):
        figure = f"+a={ellipsoid.semi_major_metre!r} +b={ellipsoid.semi_minor_metre!r}"
    elif major := keys.get(Key.SEMI_MAJOR_AXIS):
        flattening = 1 / (keys.get(Key.INVERSE_FLATTENING) or math.inf)
        figure = f"+a={major!r} +b={keys.get(Key.SEMI_MINOR_AXIS, major * (1 - flattening))!r}"
    else:
        figure = "+datum=WGS84"
    return figure + (f" +pm={keys[Key.PRIME_MERIDIAN]!r}" if keys.get(Key.PRIME_MERIDIAN) else "")
