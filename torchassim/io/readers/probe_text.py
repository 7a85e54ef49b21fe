"""A table of probes as text, with the columns time, x, y, u, v and std."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from torchassim.errors import InputError
from torchassim.io.coordinates.dates import times_of_dates
from torchassim.io.coordinates.quantities import in_base_units, unit_and_origin
from torchassim.io.coordinates.space import Array
from torchassim.io.coordinates.time import TimeAxis
from torchassim.io.readers import text
from torchassim.io.readers.piv.headings import parse_heading
from torchassim.io.readers.piv.titles import split_title
from torchassim.probes import Probes, require_measurements

_COLUMNS = ("time", "x", "y", "u", "v", "std")
_ANGLES = {"lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}
_NAMES = {name: name for name in _COLUMNS} | {"t": "time", "sigma": "std"} | _ANGLES
_SAME_UNIT = (("x", "y"), ("u", "v", "std"))
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+|.*\d:\d\d")

_Rows = dict[int, list[str]]
"""The cells of each row, by the number of its line."""


def read_probes(path: Path, units: Mapping[str, str], time_axis: TimeAxis) -> Probes:
    """Return a file's probes in the result's `units`, which are given for each column."""
    if not path.is_file():
        raise InputError(f"probes: {path} is not a file. Give a CSV file of {','.join(_COLUMNS)}.")
    lines = text.read_lines(path)
    index, headings = _find_headings(lines, path)
    where = f"Line {index + 1} of {path}"
    places, stated = _columns(headings, where)
    rows = _rows(lines, index, headings, path)
    stated = {name: unit or stated[name] for name, unit in _pop_units_row(rows, places).items()}
    text.require_one_decimal_mark(rows, list(places.values()), path)
    cells = {name: {n: row[place] for n, row in rows.items()} for name, place in places.items()}
    columns = {}
    if any(map(_DATE.match, cells["time"].values())):
        columns["time"] = _dates(cells.pop("time"), stated.pop("time"), time_axis, path)
    for name, factor in _factors(stated, units, where).items():
        values = [text.parse_number(cell, line, path) for line, cell in cells[name].items()]
        columns[name] = factor * np.array(values)
    ordered = [columns[name] for name in _COLUMNS]
    require_measurements(*ordered, label=lambda row: f"Line {list(rows)[row]} of {path}")
    return Probes(*ordered)


def _name(heading: str) -> str | None:
    return _NAMES.get(parse_heading(heading).name)


def _find_headings(lines: Sequence[str], path: Path) -> tuple[int, list[str]]:
    """Return the index and the cells of the line that names the most columns.

    Comments may name them too. Of equal lines, the first that is no comment is taken, or else the
    last comment.
    """
    candidates = []
    for index, line in enumerate(lines):
        for separator in text.SEPARATORS if re.search(r"(?i)\b[uvxy]\b", line) else "":
            cells = split_title(line.lower(), separator)
            if (count := len(set(map(_name, cells)) - {None})) >= 3:
                is_comment = line.lstrip(' "').startswith("#")
                rank = -count, is_comment, -index if is_comment else index, len(cells)
                candidates.append((rank, index, cells))
    if not candidates:
        raise InputError(
            f"probes: {path} has no line of headings. Start it with {','.join(_COLUMNS)}, "
            "and save it as CSV."
        )
    _, index, cells = min(candidates)
    while not cells[-1]:
        cells.pop()
    return index, cells


def _columns(headings: Sequence[str], where: str) -> tuple[dict[str, int], dict[str, str]]:
    """Return the place of each column, and the unit that its heading states."""
    names = list(map(_name, headings))
    for name in _COLUMNS:
        if names.count(name) != 1:
            raise InputError(
                f"{where} has {names.count(name) or 'no'} column{'s' * (name in names)} for {name} "
                f"among its headings: {', '.join(headings)}. It needs each of {','.join(_COLUMNS)} "
                "once, with any unit in brackets. The cells of u or v may be empty."
            )
    places = {name: names.index(name) for name in _COLUMNS}
    return places, {name: parse_heading(headings[place]).unit for name, place in places.items()}


def _rows(lines: list[str], index: int, headings: Sequence[str], path: Path) -> _Rows:
    """Cut the lines under the headings into cells. Files that were joined repeat their headings."""
    data = {
        n: line for n, line in text.data_lines(lines, index, path).items() if line != lines[index]
    }
    if not data:
        raise InputError(f"probes: {path} has headings, but no measurements under them.")
    first, width = next(iter(data.values())), len(headings)
    fitting = [s for s in text.SEPARATORS if text.has_width(text.split_cells(first, s), width)]
    separator = next(iter([*fitting, *(s for s in text.SEPARATORS if s in first), ","]))
    rows = {number: text.split_cells(line, separator) for number, line in data.items()}
    for number, cells in rows.items():
        if not text.has_width(cells, width):
            commas = separator == "," and len(cells) > width
            raise InputError(
                f"Line {number} of {path} has {len(cells)} values under {width} headings. "
                + "With decimal commas, separate the columns by semicolons. " * commas
                + "Give each line a cell for each heading, and start a comment with #."
            )
    return rows


def _pop_units_row(rows: _Rows, places: Mapping[str, int]) -> dict[str, str]:
    """Remove and return a first row of units, as data loggers write under the headings."""
    line, cells = next(iter(rows.items()))
    units = {name: cells[place].lower().strip("[]()") for name, place in places.items()}
    if len(rows) == 1 or any(re.match(r"[-+.,]?\d", unit) for unit in units.values()):
        return dict.fromkeys(places, "")
    del rows[line]
    return {name: "" if unit in {"nan", *text.ABSENT} else unit for name, unit in units.items()}


def _dates(cells: Mapping[int, str], unit: str, time_axis: TimeAxis, path: Path) -> Array:
    if unit not in ("", "utc", "gmt", "iso", "iso 8601"):
        raise InputError(
            f"probes: {path} has dates under the heading time [{unit}]. Leave the bracket out, "
            "and give the dates in UTC or with an offset, as in 2024-05-01T14:30+02:00."
        )
    lines = list(cells)
    return times_of_dates(list(cells.values()), time_axis, lambda n: f"Line {lines[n]} of {path}")


def _factors(stated: Mapping[str, str], units: Mapping[str, str], where: str) -> dict[str, float]:
    """Return what takes each column from the unit in its heading to that of the result."""
    factors = {name: _factor(name, unit, units[name], where) for name, unit in stated.items()}
    for group in _SAME_UNIT:
        converted = [name for name in group if factors[name] != 1]
        if converted and (bare := [name for name in group if not stated[name]]):
            raise InputError(
                f"{where} gives {converted[0]} in {stated[converted[0]]}, but {bare[0]} without a "
                f"unit, which would mean {units[bare[0]]}. Add the unit of {bare[0]} in brackets."
            )
    return factors


def _factor(name: str, stated: str, wanted: str, where: str) -> float:
    if stated in ("", wanted.lower()):
        return 1.0
    unit, origin = unit_and_origin(wanted)
    (size, base), (wanted_size, wanted_base) = in_base_units(stated), in_base_units(unit)
    # A time in another unit than a calendar's is unlikely to count from the same origin.
    if base != wanted_base or (origin and size != wanted_size):
        raise InputError(
            f"{where} gives {name} in {stated}, but the result has it in {wanted or 'no unit'}. "
            "Convert that column, or give the input its units with pixel_size and dt."
        )
    return size / wanted_size
