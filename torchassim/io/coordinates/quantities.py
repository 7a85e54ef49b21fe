"""Units of length, time and speed, as files spell them."""

import re
from collections.abc import Mapping

_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1e3,
    r"cm|centimet(er|re)s?": 1e-2,
    r"mm|millimet(er|re)s?": 1e-3,
    r"[uµμ]m|microns?|micromet(er|re)s?": 1e-6,
    r"ft|feet|foot": 0.3048,
    r"in|inch(es)?": 0.0254,
}
DAY = 86400.0
SECONDS = {
    r"ns|nanoseconds?": 1e-9,
    r"[uµμ]s|microseconds?": 1e-6,
    r"ms|msecs?|milliseconds?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": DAY,
    r"weeks?": 7 * DAY,
}
_BASE_UNITS: dict[str, Mapping[str, float]] = {
    "m": _METRES,
    "s": SECONDS,
    "m/s": {r"knots?|kt|kn": 1852 / 3600},
    "pixel": {r"(pixel|pix|px)s?": 1.0},
    "frame": {r"frames?": 1.0},
    "degree": {r"(°|deg|degrees?)[_ ]?(e|east|n|north)?": 1.0},
}
_QUOTIENT = re.compile(r"(\w+)(?: */ *| per )(\w+)|(\w+)[ .*·]+(\w+)(?:(?:\^|\*\*)?-1|⁻¹)")


def in_base_units(unit: str) -> tuple[float, str]:
    """Return a unit as a multiple of a base unit: (0.01, "m/s") for cm s-1.

    A unit that is not known is its own base.
    """
    unit = unit.strip().lower()
    if found := _QUOTIENT.fullmatch(unit):
        (above, length), (below, time) = map(in_base_units, filter(None, found.groups()))
        return above / below, f"{length}/{time}"
    for base, forms in _BASE_UNITS.items():
        for form, size in forms.items():
            if re.fullmatch(form, unit):
                return size, base
    return 1.0, unit


def size_in(base: str, unit: str) -> float:
    """Return how many of a base unit make up a unit, or 0 if that measures something else."""
    size, found = in_base_units(unit)
    return size if found == base else 0.0


def unit_and_origin(units: object) -> tuple[str, str]:
    """Split the units of a CF time: "Days since 2000-01-01" gives ("days", "2000-01-01")."""
    unit, *origin = re.split(r"\s+since\s+", str(units), flags=re.IGNORECASE)
    return unit.strip().lower(), "".join(origin).strip()
