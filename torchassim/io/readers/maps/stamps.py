"""Dates in the names and the metadata of files that have no place for a time."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

_CLOCK = r"(?:([T_\-. ]?)([01]\d|2[0-3])(?:[-_:.h]?([0-5]\d)(?:[-_:.m]?([0-5]\d)(\d?))?)?)?(?!\d)"
_CALENDAR = re.compile(rf"(?<!\d)((?:19|20)\d\d)[-_:.]?(\d\d)[-_:.]?(\d\d){_CLOCK}", re.IGNORECASE)
_ORDINAL = re.compile(rf"(?<!\d)((?:19|20)\d\d)()([0-3]\d\d){_CLOCK}", re.IGNORECASE)
"""With the day of the year, as MODIS and GOES have it."""


def dates_of(texts: Sequence[str]) -> list[datetime] | None:
    """Return a date for each text: the first in them that is different in all."""
    for pattern in (_CALENDAR, _ORDINAL):
        for column in zip(*map(pattern.findall, texts), strict=False):
            with suppress(ValueError):
                dates = [_date(*parts) for parts in column]
                if len(set(dates)) == len(texts) and not _is_counter(column):
                    return dates
    return None


def _date(year: str, month: str, day: str, _: str, *clock: str) -> datetime:
    if month:
        date = datetime(int(year), int(month), int(day))
    else:
        date = datetime.strptime(year + day, "%Y%j")
    hours, minutes, seconds, tenths = (int(part or 0) for part in clock)
    if month and clock[-1]:
        raise ValueError("seven digits after a date are no time of day")
    return date + timedelta(hours=hours, minutes=minutes, seconds=seconds + tenths / 10)


def _is_counter(column: Sequence[tuple[str, ...]]) -> bool:
    """Return whether one date is followed by numbers of frames, as in 20240501_0001."""
    if len({parts[:3] for parts in column}) > 1 or len(column) < 2:
        return False
    first, second, *_ = sorted(int("".join(parts[4:]) or 0) for parts in column)
    return second - first == 1 and (first < 100 or not column[0][5])
