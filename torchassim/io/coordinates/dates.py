"""From dates, as people and programs write them, to the times of a result."""

import re
from collections.abc import Callable, Sequence
from datetime import timedelta

import cftime
import numpy as np

from torchassim.errors import InputError
from torchassim.flow import NO_DATE
from torchassim.io.coordinates.quantities import size_in, unit_and_origin
from torchassim.io.coordinates.space import Array
from torchassim.io.coordinates.time import TimeAxis

_ISO_DATE = re.compile(
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[T ]+(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)?)?"
    r" ?(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)


def times_of_dates(dates: Sequence[str], time_axis: TimeAxis, label: Callable[[int], str]) -> Array:
    """Return dates in the unit and the calendar of the input's time. Without an offset, it is UTC.

    An empty date gives NaN. `label` names a date by its index.
    """
    units = str(time_axis.attributes.get("units", ""))
    calendar = str(time_axis.attributes.get("calendar", "standard")).lower()
    unit, origin = unit_and_origin(units)
    try:
        if NO_DATE in units or not size_in("s", unit):
            raise ValueError(units)
        start = cftime.num2date(0, f"seconds since {origin}", calendar)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{label(0)} has the time {dates[0]!r}, but the input has no dates. "
            f"Give the times as numbers, in {time_axis.unit}."
        ) from error
    seconds = np.full(len(dates), np.nan)
    for index, date in enumerate(dates):
        try:
            if date not in ("", "NaT"):
                seconds[index] = (_parsed(date, calendar) - start).total_seconds()
        except ValueError as error:
            raise InputError(
                f"{label(index)} has the time {date[:40]!r}, which is no date of the {calendar} "
                "calendar in the form 2024-05-01 14:30:00. Write all the dates so, year first."
            ) from error
    return seconds / size_in("s", unit)


def _parsed(date: str, calendar: str) -> cftime.datetime:
    date = re.sub(r"^(\d\d?)\.(\d\d?)\.(\d{4})", r"\3-\2-\1", date)  # With dots, the day is first.
    if (found := _ISO_DATE.fullmatch(date)) is None:
        raise ValueError(date)
    *fields, second, sign, hours, minutes = found.groups("0")
    offset = timedelta(hours=int(sign + hours), minutes=int(sign + minutes))
    year, month, day, hour, minute = map(int, fields)
    whole = cftime.datetime(year, month, day, hour, minute, calendar=calendar)
    return whole + timedelta(seconds=float(second.replace(",", "."))) - offset
