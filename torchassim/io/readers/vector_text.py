"""One velocity field as a table of text, from OpenPIV, PIVlab or a spreadsheet."""

import csv
import logging
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchassim.errors import InputError
from torchassim.io.coordinates.space import Array
from torchassim.io.readers.decoding import explained_failure, unzipped

log = logging.getLogger(__name__)

SUFFIXES = {".txt", ".csv", ".tsv", ".dat", ".vec"}
_SNIFFED = 2**14
_LEAST_FILLED = 0.2
"""Of its grid. Points that fill less of it are scattered."""
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_ABSENT = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_HEADING = re.compile(r"[# ]*([a-z][a-z\d_ ]*?)\s*(?:[\[(]\s*(.*?)\s*[\])])?")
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


def holds_vectors(path: Path) -> bool:
    """Return whether a text file starts like a table of vectors."""
    try:
        return len(_rows(_lines(path, _SNIFFED)[:-1], path)[1]) > 8
    except InputError:
        return False


def read_table(path: Path) -> VectorTable:
    lines = _lines(path)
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


def _lines(path: Path, size: int = -1) -> list[str]:
    with explained_failure(path, "text"), unzipped(path) as file:
        data = file.read(size)
    wide = data.startswith((BOM_UTF16_LE, BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ").splitlines()


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.replace('"', "").split()
    if '"' in line:
        return [cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=delimiter))]
    return [cell.strip() for cell in line.split(delimiter)]


def _rows(lines: list[str], path: Path) -> tuple[list[list[str]], dict[int, list[str]]]:
    """Return the lines above the numbers, and the numbers by their line, both cut into cells."""
    for first, line in enumerate(lines):
        for delimiter in ";\t|, ":
            cells = _split(line, delimiter)
            numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
            words = len(cells) - numbers - sum(cell.lower() in _ABSENT for cell in cells)
            # Under headings, a line of numbers may have a label too.
            labelled = numbers >= 4 and first and _names(_title(lines[first - 1], delimiter))
            if labelled or (numbers >= 2 and len(cells) >= 4 and not words):
                rows = {
                    number: _split(text, delimiter)
                    for number, text in enumerate(lines[first:], start=first + 1)
                    if text.strip(' \t;,|"\x1a') and not text.lstrip().startswith("#")
                }
                return [_title(text, delimiter) for text in lines[:first]], rows
    raise InputError(
        f"{path} has no lines of x, y, u and v. Give the text that OpenPIV or PIVlab exports, or "
        "choose the files with a glob."
    )


def _title(line: str, delimiter: str) -> list[str]:
    """Headings may be set apart in another way than numbers, and may hold spaces themselves."""
    line = line.strip().removeprefix("#").strip().lower()
    if "conversion factor" in line:
        return [line]
    for mark in f"{delimiter};\t,".strip(" "):
        if len(cells := _split(line, mark)) >= 4:
            return cells
    return re.findall(r'(?:vector )?[^\s"\[(]+(?:\s*[\[(].*?[\])])?', line)


def _columns(rows: dict[int, list[str]], names: list[str], path: Path) -> dict[str, Array]:
    table, width = [], len(names)
    wanted = [place for place, name in enumerate(names) if name in _COLUMNS]
    for line, cells in rows.items():
        if len(cells) != width and (len(cells) < width or any(cells[width:])):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} values, where the first has {width}. "
                "The file may be cut off: export it again."
            )
        try:
            table.append([float(cells[place].replace(",", ".")) for place in wanted])
        except ValueError:
            table.append([_number(cells[place], line, path) for place in wanted])
    return dict(zip((names[place] for place in wanted), np.array(table).T, strict=True))


def _number(cell: str, line: int, path: Path) -> float:
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    if cell.lower() in _ABSENT:
        return np.nan
    raise InputError(
        f"Line {line} of {path} has {cell[:40]!r} where a number is due. Remove that line, or "
        "write the numbers without units or marks between thousands."
    )


def _headings(titles: list[list[str]], width: int, path: Path) -> tuple[list[str], dict[str, str]]:
    """Return each column's name, and the units by name. With no heading, x, y, u and v lead."""
    for cells in reversed(titles):
        if names := _names(cells):
            units = {part[1]: part[2] or "" for part in map(_HEADING.fullmatch, cells) if part}
            if len(cells) < width - 1 or any(cells[width:]):
                raise InputError(
                    f"{path} has {len(cells)} headings over {width} columns. If commas are both "
                    "its decimal mark and its separator, export it with tabs."
                )
            return [*names, ""][:width], units
    return [*"xyuv", *map(str, range(5, width + 1))], {"x": "", "u": ""}


def _names(cells: list[str]) -> list[str]:
    """Return none unless these cells are headings."""
    names = [part[1] if part else "" for part in map(_HEADING.fullmatch, cells)]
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
    text = " ".join(cell for cells in titles for cell in cells)
    found = (re.search(_FACTOR.format(name), text) for name in ("xy", "uv"))
    length, speed = (float(match[1].replace(",", ".")) if match else 0 for match in found)
    return length / speed if length and speed else None
