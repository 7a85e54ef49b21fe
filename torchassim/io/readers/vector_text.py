"""One velocity field as a table of text, from OpenPIV, PIVlab or a spreadsheet."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchassim.errors import InputError
from torchassim.io.coordinates.space import Array
from torchassim.io.readers import text
from torchassim.io.readers.text import ABSENT, HEADING, NUMBER

SUFFIXES = {".txt", ".csv", ".tsv", ".dat", ".vec"}
_SNIFFED = 2**14
_LEAST_FILLED = 0.2
"""Of its grid. Points that fill less of it are scattered."""
_COLUMNS = {*"xyuv56", "flag", "flags", "mask", "vector type", "typevector"}
_FACTOR = r"conversion factor {} \(.*?\):\s*(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"


@dataclass(frozen=True, eq=False)
class VectorTable:
    x: Array
    y: Array
    """Both in the direction in which the file runs through them."""
    velocity: Array
    """(2, y, x), with NaN for a vector that is absent or flagged."""
    fluid: NDArray[np.bool_]
    length_unit: str = ""
    speed_unit: str = ""
    seconds: float | None = None
    """Between the two images of the pair, if the title says."""
    absent: int = 0
    """Points of the grid that have no line."""


def starts_like_vectors(path: Path) -> bool:
    try:
        return len(_rows(text.read_lines(path, _SNIFFED)[:-1], path)[1]) > 8
    except InputError:
        return False


def read_table(path: Path) -> VectorTable:
    lines = text.read_lines(path)
    titles, rows = _rows(lines, path)
    names, units = _headings(titles, len(next(iter(rows.values()))), path)
    columns = _columns(rows, names, path)
    (x, across), (y, down) = (_axis(columns[name], name, path) for name in "xy")
    cells = down * len(x) + across
    if len(np.unique(cells)) < len(cells) or len(cells) < _LEAST_FILLED * len(x) * len(y):
        raise InputError(
            f"{path} does not hold one vector for each point of a grid: its {len(cells)} lines "
            f"have {len(x)} values of x and {len(y)} of y. Export one field to each file, on a "
            "rectangular grid."
        )
    valid, fluid = _validity(columns, by_columns=bool((np.diff(across) == 0).mean() > 0.5))
    velocity, region = np.full((2, len(y), len(x)), np.nan), np.ones((len(y), len(x)), bool)
    vectors = np.stack([columns["u"], columns["v"]])
    velocity[:, down, across] = np.where(valid & np.isfinite(vectors).all(0), vectors, np.nan)
    region[down, across] = fluid
    absent = region.size - len(cells)
    return VectorTable(x, y, velocity, region, units["x"], units["u"], _seconds(titles), absent)


def _rows(lines: list[str], path: Path) -> tuple[list[list[str]], dict[int, list[str]]]:
    """Return the lines above the numbers, and the numbers by their line, both cut into cells."""
    for first, line in enumerate(lines):
        for separator in text.SEPARATORS:
            cells = text.split_cells(line, separator)
            numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
            words = len(cells) - numbers - sum(cell.lower() in ABSENT for cell in cells)
            # Under headings, a line of numbers may have a label too.
            labelled = numbers >= 4 and first and _names(_title(lines[first - 1], separator))
            if labelled or (numbers >= 2 and len(cells) >= 4 and not words):
                data = text.data_lines(lines, first, path)
                rows = {number: text.split_cells(row, separator) for number, row in data.items()}
                return [_title(title, separator) for title in lines[:first]], rows
    raise InputError(
        f"{path} has no lines of x, y, u and v. Give the text that OpenPIV or PIVlab exports, or "
        "choose the files with a glob."
    )


def _title(line: str, separator: str) -> list[str]:
    is_factor = "conversion factor" in line.lower()
    return [line.lower()] if is_factor else text.split_headings(line.strip(), separator)


def _columns(rows: dict[int, list[str]], names: list[str], path: Path) -> dict[str, Array]:
    table, width = [], len(names)
    wanted = [place for place, name in enumerate(names) if name in _COLUMNS]
    for line, cells in rows.items():
        if not text.has_width(cells, width):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} values, where the first has {width}. "
                "The file may be cut off: export it again."
            )
        try:
            table.append([float(cells[place].replace(",", ".")) for place in wanted])
        except ValueError:
            table.append([text.parse_number(cells[place], line, path) for place in wanted])
    return dict(zip((names[place] for place in wanted), np.array(table).T, strict=True))


def _headings(titles: list[list[str]], width: int, path: Path) -> tuple[list[str], dict[str, str]]:
    """Return each column's name, and the units by name. With no heading, x, y, u and v lead."""
    for cells in reversed(titles):
        if names := _names(cells):
            units = {part[1]: part[2] or "" for part in map(HEADING.fullmatch, cells) if part}
            if len(cells) < width - 1 or any(cells[width:]):
                raise InputError(
                    f"{path} has {len(cells)} headings over {width} columns. If commas are both "
                    "its decimal mark and its separator, export it with tabs."
                )
            return [*names, ""][:width], units
    return [*"xyuv", *map(str, range(5, width + 1))], {"x": "", "u": ""}


def _names(cells: list[str]) -> list[str]:
    """Return none unless these cells are headings."""
    names = [part[1] if part else "" for part in map(HEADING.fullmatch, cells)]
    return names if set("xyuv") <= set(names) else []


def _axis(values: Array, name: str, path: Path) -> tuple[Array, NDArray[np.intp]]:
    """Return the distinct values of a coordinate, and each line's place among them."""
    if not np.isfinite(values).all():
        raise InputError(f"{path} has a line with no {name}. Remove it, or export the file again.")
    axis, places = np.unique(values, return_inverse=True)
    return (axis[::-1].copy(), len(axis) - 1 - places) if values[0] > values[-1] else (axis, places)


def _validity(columns: dict[str, Array], by_columns: bool) -> tuple[Any, Any]:
    """Return which vectors were measured and passed validation, and which lie in the fluid."""
    marks = {
        name: values for name, values in columns.items() if np.isin(values, (0, 1, 2, 3)).all()
    }
    if by_columns and "5" in marks:  # PIVlab runs down the columns, and OpenPIV along the rows.
        columns = {"vector type": marks["5"]}
    elif unnamed := [marks[name] for name in "56" if name in marks]:
        columns = dict(zip(("flags", "mask"), unnamed, strict=False))
    for name in ("vector type", "typevector"):
        if name in columns:  # Masked, valid, filtered out, or valid from the second peak.
            return np.isin(columns[name], (1, 3)), columns[name] != 0
    # OpenPIV's `mask` marks invalid vectors, until `flags` does so and it marks masked regions.
    mask = np.nan_to_num(columns.get("mask", 0.0)) == 0
    if (flags := columns.get("flags", columns.get("flag"))) is None:
        return mask, True
    return mask & (np.nan_to_num(flags) == 0), mask


def _seconds(titles: list[list[str]]) -> float | None:
    """PIVlab's title has the metres per pixel, and the m/s per pixel a frame."""
    title = " ".join(cell for cells in titles for cell in cells)
    found = (re.search(_FACTOR.format(name), title) for name in ("xy", "uv"))
    length, speed = (float(match[1].replace(",", ".")) if match else 0 for match in found)
    return length / speed if length and speed else None
