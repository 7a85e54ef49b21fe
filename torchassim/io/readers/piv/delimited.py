"""A table with one vector on each line, under headings, a program's title, or nothing."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from torchassim.errors import InputError
from torchassim.io.coordinates.space import Array
from torchassim.io.readers import text
from torchassim.io.readers.decoding import require_size
from torchassim.io.readers.piv.field import VectorField
from torchassim.io.readers.piv.headings import Heading
from torchassim.io.readers.piv.positional import by_davis_title, by_position
from torchassim.io.readers.piv.table import Column, Table, cut_off, field_of
from torchassim.io.readers.piv.titles import find_headings, require_no_headings
from torchassim.io.readers.text import ABSENT, NUMBER

_MOST_TITLES = 1000
"""Lines above the numbers."""
_TRUTH = {"true": 1.0, "false": 0.0}
_GRID_SIZE = re.compile(
    r"#DaVis [^\"\n]*?vector\D*\d+((?: \d{1,9}){2,3})\b|GridSize:\{(Width=\d{1,9}\W+Height=\d{1,9})"
)
_TIME_STAMP = re.compile(r"TimeStamp:(?:#\d+, *)?(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?) ?s?\s")


def first_row(lines: Sequence[str]) -> tuple[int, str] | None:
    """Return the index of the first line of numbers, and its separator."""
    for index, line in enumerate(lines[:_MOST_TITLES]):
        for separator in text.SEPARATORS if not text.COMMENT.match(line) else "":
            cells = text.split_cells(line, separator)
            numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
            words = len(cells) - numbers - sum(cell.lower() in {*ABSENT, *_TRUTH} for cell in cells)
            if numbers >= 2 and len(cells) >= 4 and not words:
                return index, separator
            # Under headings, a line of numbers may have a label too.
            if numbers >= 4 and find_headings(lines[max(index - 2, 0) : index], separator, 0):
                return index, separator
    return None


def read_delimited(lines: list[str], path: Path) -> VectorField:
    if (start := first_row(lines)) is None:
        raise InputError(
            f"{path} has no lines of x, y, u and v. Give the text that a PIV program exports, or "
            "choose the files with a glob."
        )
    first, separator = start
    titles, cells = lines[:first], text.split_cells(lines[first], separator)
    headings, kind = find_headings(titles, separator, len(cells)), "text"
    statuses = [place for place, heading in enumerate(headings) if heading.name == "status"]
    column = cache(_columns(lines, first, separator, statuses, path))
    width = max(4, *(place + 1 for place, cell in enumerate(cells) if cell))
    if headings:
        headings = _over_columns(headings, cells, path)
    elif not (headings := by_davis_title(titles, column, width)):
        require_no_headings(titles, separator, width, path)
        headings, kind = by_position(column, width, path), "text without headings"
    header = "\n".join([*titles, ""])
    field = field_of(Table(str(path), header, headings, column, kind))
    _require_whole(field, header, path)
    stamp = _TIME_STAMP.search(header)
    return replace(field, time=float(stamp[1].replace(",", "."))) if stamp else field


def _over_columns(headings: list[Heading], cells: list[str], path: Path) -> list[Heading]:
    """Return the headings, if each column but the last has one. Spreadsheets add empty cells."""
    if any(cells[len(headings) + 1 :]) or any(heading.text for heading in headings[len(cells) :]):
        raise InputError(
            f"{path} has {len(headings)} headings over {len(cells)} columns. Give each column one. "
            "If commas are both its decimal mark and its separator, export it with tabs."
        )
    return headings[: len(cells)]


def _columns(
    lines: list[str], first: int, separator: str, statuses: Sequence[int], path: Path
) -> Column:
    """Return what gives a column's numbers. A column that is not asked for may hold anything."""
    body = "\n".join(lines[first:])
    if separator == "," or "," not in body or "." not in body:
        with suppress(ValueError):  # NumPy reads a plain table several times faster.
            plain = lines[first:] if separator == "," else body.replace(",", ".").split("\n")
            values = np.loadtxt(
                plain, delimiter=separator.strip(" ") or None, comments=None, ndmin=2
            )
            return lambda place: values[:, place]
    data = text.data_lines(lines, first, path)
    rows = {number: text.split_cells(line, separator) for number, line in data.items()}
    width = len(text.split_cells(lines[first], separator))
    for line, cells in rows.items():
        if not text.has_width(cells, width):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} values, where the first has {width}. "
                "The file may be cut off: export it again."
            )

    def column(place: int) -> Array:
        text.require_one_decimal_mark(rows, [place], path)
        number = _status if place in statuses else _number
        return np.array([number(cells[place], line, path) for line, cells in rows.items()])

    return column


def _number(cell: str, line: int, path: Path) -> float:
    return _TRUTH[cell.lower()] if cell.lower() in _TRUTH else text.parse_number(cell, line, path)


def _status(cell: str, line: int, path: Path) -> float:
    """DynamicStudio writes a code, which is 0 for a valid vector, or words such as Valid subst."""
    if cell[:1].isalpha() and cell.lower() not in {"nan", *ABSENT, *_TRUTH}:
        return float(cell.lower() not in ("valid", "ok", "good"))
    return _number(cell, line, path)


def _require_whole(field: VectorField, header: str, path: Path) -> None:
    """Refuse a file that stops short of the size which it states. It may leave out its holes."""
    if not (size := _GRID_SIZE.search(header)):
        return
    sides = [int(side) for side in re.findall(r"\d+", size[1] or size[2])]
    require_size(path, math.prod(sides[1:]), sides[0])
    listed = np.ones(field.fluid.size, bool) if field.listed is None else field.listed.ravel()
    found, stated = int(listed.sum()), math.prod(sides)
    if found < stated and listed[:found].all():
        raise cut_off(path, found, stated, "vectors")
