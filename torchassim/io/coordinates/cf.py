"""The CF conventions, and the ways that NetCDF files stray from them: values, time and angles."""

import re
from typing import Any

import cftime
import netCDF4
import numpy as np
import xarray
from numpy.typing import NDArray

from torchassim.errors import InputError
from torchassim.flow import COUNTS_FRAMES, is_grid_mapping
from torchassim.io.coordinates.quantities import DAY, size_in, unit_and_origin

DEGREES = {
    "x": (r"(nav_)?lon(g|gitude)?s?(_\w+|\d)?", r"degrees?[_ ]?e(ast)?"),
    "y": (r"(nav_)?lat(itude)?s?(_\w+|\d)?", r"degrees?[_ ]?n(orth)?"),
}
"""The usual names, and units, of longitude and latitude."""
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")


def text(variable: xarray.Variable, attribute: str) -> str:
    return str(variable.attrs.get(attribute, "")).strip().lower()


def unpacked(variable: xarray.Variable) -> NDArray[Any]:
    """Return the values that a variable stands for, with NaN for fill values and invalid ones."""
    stored, attributes = np.asarray(variable.values), variable.attrs
    unsigned = stored.dtype.kind == "i" and text(variable, "_Unsigned") == "true"

    def like_stored(values: Any) -> NDArray[Any]:
        numbers = np.asarray(values, dtype=float if isinstance(values, str) else None)
        if stored.dtype.kind == "f" or (unsigned and numbers.dtype.kind == "i"):
            with np.errstate(over="ignore"):
                numbers = numbers.astype(stored.dtype)
            return numbers.view(f"u{stored.itemsize}") if unsigned else numbers
        return numbers

    raw = like_stored(stored)
    absent = np.zeros(raw.shape, bool)
    # Bytes use all of their values, so they have no fill value unless one is named.
    default = netCDF4.default_fillvals.get(stored.dtype.str[1:]) if stored.itemsize > 1 else None
    for value in (attributes.get("_FillValue", default), attributes.get("missing_value")):
        if value is not None:
            absent |= np.isin(raw, like_stored(value))
    values = raw
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        values = raw.astype(np.float64) * np.float64(scale) + np.float64(offset)
    limits = attributes.get("valid_range", map(attributes.get, ("valid_min", "valid_max")))
    # xarray has already unpacked what has a scale_factor in its encoding.
    if not isinstance(limits, str) and "scale_factor" not in variable.encoding:
        for limit, beyond in zip(limits, (np.less, np.greater), strict=False):
            if limit is not None and not isinstance(limit, str):
                in_units = np.asarray(limit).dtype.kind == "f" and stored.dtype.kind != "f"
                absent |= beyond(values, limit) if in_units else beyond(raw, like_stored(limit))
    return np.where(absent, np.nan, values) if absent.any() else values


def plain(variable: xarray.Variable) -> xarray.Variable:
    """Return a coordinate in memory, unpacked, and without references to other variables."""
    dropped = (*_PACKING, *_RANGES, "bounds", "coordinates", "formula_terms")
    attributes = {key: value for key, value in variable.attrs.items() if key not in dropped}
    numeric = variable.dtype.kind in "iuf" and not is_grid_mapping(variable)
    return xarray.Variable(
        variable.dims, unpacked(variable) if numeric else variable.values, attributes
    )


def is_time(name: str, variable: xarray.Variable | None) -> bool:
    if name.lower() in ("t", "frame", "frames") or "time" in name.lower():
        return True
    if variable is None:
        return False
    marked = text(variable, "axis") == "t" or text(variable, "standard_name") == "time"
    return marked or " since " in text(variable, "units") or variable.dtype.kind in "mM"


class TimeScale:
    """The unit, the origin and the calendar of a time coordinate."""

    seconds: float | None
    """In one unit, or None if the unit is no known time."""

    def __init__(self, variable: xarray.Variable, name: str) -> None:
        self._name, variable = name, _as_numbers(variable)
        self.values = np.atleast_1d(unpacked(variable)).astype(np.float64)
        self.tick = 0.0
        if variable.dtype.kind == "f":
            self.tick = float(np.spacing(variable.dtype.type(np.nanmax(np.abs([0, *self.values])))))
        self.attributes = plain(variable).attrs
        self.calendar = text(variable, "calendar") or "standard"
        unit, self.origin = unit_and_origin(variable.attrs.get("units", ""))
        self.seconds = size_in("s", unit) or None
        if variable.attrs.get("comment") == COUNTS_FRAMES["comment"]:
            self.seconds = None
        if unit.rstrip("s") in ("month", "year"):  # Few readers take these, so they become days.
            days = _DAYS_A_YEAR.get(self.calendar, 365.2425) / (12 if "month" in unit else 1)
            self.values, self.tick, self.seconds = self.values * days, self.tick * days, DAY
            self.attributes["units"] = f"days since {self.origin}" if self.origin else "days"

    def on(self, other: "TimeScale") -> NDArray[np.float64]:
        """Return the times in the unit of another scale, and from its origin."""
        if (self.seconds, self.origin) == (other.seconds, other.origin):
            return self.values
        if self.seconds and other.seconds and bool(self.origin) == bool(other.origin):
            try:
                shift = 0 if self.origin == other.origin else self._shift_from(other)
            except (ValueError, TypeError):
                pass
            else:
                return (self.values * self.seconds + shift) / other.seconds
        raise InputError(
            f"The times of {self._name} ({self._description()}) cannot be compared with those of "
            f"{other._name} ({other._description()}). Give them one unit and calendar, or add "
            "times=even."
        )

    def _shift_from(self, other: "TimeScale") -> float:
        own, theirs = (
            cftime.num2date(0, f"seconds since {scale.origin}", scale.calendar)
            for scale in (self, other)
        )
        return float((own - theirs).total_seconds())

    def _description(self) -> str:
        return f"{self.attributes.get('units', 'no unit')}, {self.calendar} calendar"


def _as_numbers(variable: xarray.Variable) -> xarray.Variable:
    """Turn dates, as xarray decodes them or as ISO text, into seconds since the first."""
    if variable.dtype.kind in "iuf":
        return variable
    dates, attributes = np.atleast_1d(variable.values), dict(variable.attrs)
    if isinstance(dates[0], cftime.datetime):
        attributes |= {"units": f"seconds since {dates[0]}", "calendar": dates[0].calendar}
        return xarray.Variable("time", [(d - dates[0]).total_seconds() for d in dates], attributes)
    attributes["units"] = "s"
    if dates.dtype.kind != "m":
        if dates.dtype.kind != "M":
            dates = np.char.rstrip(dates.astype(str), "Z").astype("datetime64[us]")
        origin = dates[~np.isnat(dates)][0].astype("datetime64[s]")
        attributes["units"], dates = f"seconds since {origin}", dates - origin
    return xarray.Variable("time", dates / np.timedelta64(1, "s"), attributes)


def geographic_role(name: str, values: xarray.Variable) -> str | None:
    """Return x for a longitude, and y for a latitude."""
    units = text(values, "units")
    if text(values, "standard_name") in ("grid_longitude", "grid_latitude"):  # A rotated pole's.
        return None
    for (role, (names, unit)), standard in zip(
        DEGREES.items(), ("longitude", "latitude"), strict=True
    ):
        named = re.fullmatch(names, name.lower()) and (not units or units.startswith("deg"))
        if named or re.fullmatch(unit, units) or text(values, "standard_name") == standard:
            return role
    return None
