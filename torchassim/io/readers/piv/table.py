"""From columns of numbers under headings to a velocity field."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from torchassim.errors import InputError
from torchassim.io.coordinates.space import Array
from torchassim.io.readers.piv.field import VectorField, on_grid
from torchassim.io.readers.piv.headings import Heading, choose_columns, common_unit
from torchassim.io.readers.piv.validity import DOUBTFUL, is_flag, validity

_PROGRAMS = {
    "PIVlab": r"\A\W*pivlab|conversion factor xy|vector type \[-\]",
    "DaVis": r'#davis \d|\b(velocity|displacement) u \[|\bisvalid\b|"vx".*\s*zone t="frame \d',
    "TSI Insight": r"\bchc\b",
    "Dantec DynamicStudio": r">>\*header\*<<|\bx \((\w+)\) ?\[\1\]|\bu pix ?\[pix\]",
    "TorchPIV": r"\Ax\[mm\], y\[mm\], vx\[m/s\], vy\[m/s\]",
    "OpenPIV": r"\A# x\Wy\Wu\Wv\W",
}
"""What gives each away, above the numbers."""
_FACTOR = r"conversion factor {} \([^()]*\):\s*-?(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
_FLAG_VALUES = np.arange(-4, 5)
"""An unknown column of only these may be a flag. Programs have a few codes on either side of 0."""

Column = Callable[[int], Array]
"""Gives the numbers in a column, by its place."""


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    """What messages call it."""
    header: str
    """All the text above the numbers."""
    headings: Sequence[Heading]
    column: Column
    kind: str = "text"


def program_of(header: str) -> str:
    """Return the program that wrote a header, or "" if it does not tell."""
    found = (name for name, sign in _PROGRAMS.items() if re.search(sign, header, re.IGNORECASE))
    return next(found, "")


def field_of(table: Table) -> VectorField:
    headings, program = table.headings, program_of(table.header)
    places = _in_plane(table, choose_columns(headings, table.name))
    flags = {heading.name: n for n, heading in enumerate(headings) if is_flag(heading.name)}
    x, y, u, v = (places[name] for name in "xyuv")
    length_unit, y_factor = common_unit(headings[x], headings[y], table.name)
    speed_unit, v_factor = common_unit(headings[u], headings[v], table.name)
    points = [table.column(n) * f for n, f in ((x, 1), (y, y_factor), (u, 1), (v, v_factor))]
    valid, fluid = validity({name: table.column(place) for name, place in flags.items()})
    is_doubtful = not program and len(flags) == 1 and flags.keys() <= DOUBTFUL
    measured = np.hypot(*points[2:]) > 0
    field = replace(
        on_grid(table.name, points, valid, fluid),
        description=_description(table, program, places, list(flags.values())),
        length_unit=length_unit,
        speed_unit=speed_unit,
        z=_plane(table, places.get("z")),
        is_stereo="w" in places,
        doubtful_share=(measured & ~valid).sum() / max(measured.sum(), 1) if is_doubtful else 0.0,
        unused_flag="" if flags else _unused_flag(table, list(places.values())),
    )
    if program == "DaVis" and not flags:
        return field.without_zeros()
    return _with_pivlab_factors(field, table.header) if program == "PIVlab" else field


def cut_off(name: object, found: int, stated: int, what: str) -> InputError:
    return InputError(
        f"{name} holds {found} {what}, but its header states {stated}. "
        "The file may be cut off or damaged: export it again."
    )


def is_constant(values: Array) -> bool:
    return bool((values == values[0]).all())


def _in_plane(table: Table, places: dict[str, int]) -> dict[str, int]:
    """In a plane of constant x or y, the other two axes take the places of x and y."""
    for across, order in (("x", "yzxvwu"), ("y", "xzyuwv")):
        if len(places) == 6 and is_constant(table.column(places[across])):
            return dict(zip("xyzuvw", map(places.__getitem__, order), strict=True))
    return places


def _plane(table: Table, place: int | None) -> float | None:
    try:
        z = np.empty(0) if place is None else table.column(place)
    except InputError:  # The column is not needed, so it may hold anything.
        return None
    return float(z[0]) if z.size and is_constant(z) else None


def _unused_flag(table: Table, used: Sequence[int]) -> str:
    """Return the name of a column that looks like a flag, though its heading does not say so."""
    for place, heading in enumerate(table.headings):
        if place not in used and not heading.unit:
            with suppress(InputError):
                values = table.column(place)
                if np.isin(values, _FLAG_VALUES).all() and np.ptp(values):
                    return _name(table, place)
    return ""


def _name(table: Table, place: int) -> str:
    text = table.headings[place].text
    return f"column {place + 1}" + f" {text!r}" * bool(text)


def _description(table: Table, program: str, places: dict[str, int], flags: list[int]) -> str:
    taken = [f"{name} is {_name(table, places[name])}" for name in "xyuv"]
    taken += [f"validity is {' and '.join(_name(table, n) for n in flags)}"] * bool(flags)
    return f"{program} {table.kind}: {', '.join(taken)}".strip()


def _with_pivlab_factors(field: VectorField, header: str) -> VectorField:
    """Apply PIVlab's title, which has the metres per pixel and the m/s per pixel a frame.

    It gives the units that the headings lack. Some versions head their m/s as m/frame.
    """
    found = (re.search(_FACTOR.format(name), header.lower()) for name in ("xy", "uv"))
    length, speed = (float(match[1].replace(",", ".")) if match else 0 for match in found)
    if not (0 < length < np.inf and 0 < speed < np.inf) or length == speed == 1:
        return field
    is_mislabelled = field.speed_unit == "m/frame" and length != speed
    unit = "m/s" if is_mislabelled else field.speed_unit or "m/s"
    return replace(
        field, length_unit=field.length_unit or "m", speed_unit=unit, seconds=length / speed
    )
