"""What all tables of text share: encodings, separators and the spelling of numbers."""

import csv
import gzip
import math
import re
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Mapping, Sequence
from io import BufferedIOBase
from pathlib import Path

from torchassim.errors import InputError
from torchassim.io.readers.decoding import explained_failure

SEPARATORS = ";\t|, "
"""In the order in which they are tried. A comma may be a decimal mark, so it comes late."""
NUMBER = re.compile(r"[-+]?(\d+(?:[.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
ABSENT = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}
COMMENT = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?])')
"""A spreadsheet's error, such as #DIV/0!, is a cell."""
_OPEN_QUOTE = re.compile(r'(^|[;,|\t])"([^"]|"")*$')
_WINDOWS_NAN = re.compile(r"nan\((?:ind|snan)\)|1\.#(?:IND|INF|QNAN|SNAN)\d*")
"""As Microsoft's C libraries print it."""
_LARGEST_TEXT, _MOST_LINES = 2**29, 2**24
"""In bytes and in lines: some ten million vectors, which take a few gigabytes to parse."""


def open_stream(path: Path) -> BufferedIOBase:
    """Open a file to read from its start. A gzipped one is unpacked only as far as it is read."""
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def read_lines(path: Path, size: int = _LARGEST_TEXT + 1) -> list[str]:
    """Return the lines in the first `size` bytes of a file of UTF-8, UTF-16 or Windows-1252."""
    with explained_failure(path, "text"), open_stream(path) as file:
        data = bytearray()
        while len(data) < size and (part := file.read(min(size - len(data), 2**20))):
            data += part
    if len(data) > _LARGEST_TEXT or max(map(data.count, b"\n\r")) > _MOST_LINES:
        raise InputError(
            f"{path} holds more than {_LARGEST_TEXT >> 20} MB or {_MOST_LINES:,} lines of text, "
            "which is the limit. If the file is not damaged, export it in several parts."
        )
    wide = data.startswith((BOM_UTF16_LE, BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    if not wide and "\N{REPLACEMENT CHARACTER}" in text[:-1]:  # The last may only be cut in two.
        text = data.removeprefix(BOM_UTF8).decode("cp1252", errors="replace")
    if "nan(" in text or ".#" in text:
        text = _WINDOWS_NAN.sub("nan", text)
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ").splitlines()


def split_cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else [c.strip() for c in line.split(separator)]
    line = " ".join(line.split()) if separator == " " else line.strip(" ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=separator != " "))
    except csv.Error:  # A cell is longer than any that a table has.
        return [line]
    return [cell.strip() for cell in cells]


def data_lines(lines: list[str], first: int, path: Path) -> dict[int, str]:
    """Return the rows from an index on, by their line's number, but for comments and blanks."""
    rows: dict[int, str] = {}
    unclosed = 0
    for number, line in enumerate(lines[first:], start=first + 1):
        if unclosed:  # A quoted cell may hold line breaks.
            rows[unclosed] += f" {line}"
            unclosed *= line.count('"') % 2 == 0
        elif line.strip(' \t;,|"\x1a') and not COMMENT.match(line):
            rows[number] = line
            unclosed = number if line.count('"') % 2 and _OPEN_QUOTE.search(line) else 0
    if unclosed:
        raise InputError(f"Line {unclosed} of {path} opens a quote that is never closed.")
    return rows


def has_width(cells: list[str], width: int) -> bool:
    """Return whether a row has so many cells. Spreadsheets may add empty ones."""
    return len(cells) >= width and not any(cells[width:])


def parse_number(cell: str, line: int, path: Path) -> float:
    """Return a number with a decimal point or comma, or NaN for a cell that marks an absent one."""
    if NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    if cell.lower() in ABSENT:
        return math.nan
    raise InputError(
        f"Line {line} of {path} has {cell[:40]!r} where a number is due. Remove that line, or "
        "write the numbers without units or marks between thousands."
    )


def require_one_decimal_mark(
    rows: Mapping[int, list[str]], places: Sequence[int], path: Path
) -> None:
    """Beside 0.5, the comma of 1,234 may stand between thousands, and likewise the other way."""
    seen: dict[str, tuple[int, str]] = {}
    for line, cells in rows.items():
        for cell in (cells[place] for place in places):
            for mark in ".,":
                if mark not in seen and mark in cell and NUMBER.fullmatch(cell):
                    seen[mark] = line, cell
    if len(seen) > 1:
        (first, one), (second, other) = seen.values()
        raise InputError(
            f"Line {second} of {path} has {other}, but line {first} has {one}. Use one decimal "
            "mark throughout, and no mark between thousands."
        )
