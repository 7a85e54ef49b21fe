"""The lines above a table's numbers: which of them names the columns, and their units."""

import re
from collections.abc import Sequence
from dataclasses import replace

from torchassim.io.coordinates.quantities import in_base_units
from torchassim.io.readers import text
from torchassim.io.readers.piv.headings import (
    Heading,
    names_a_component,
    names_vectors,
    not_understood,
    parse_heading,
)

_LONGEST = 8192
"""In characters: so much of a line is looked at."""
_WITH_SPACES = (
    r'"[^"]*"|\S+',
    r'(?i)"[^"]*"|(?:(?:vector|velocity|position|displacement) )?'
    r'[^\s"\[(]+(?:\s*(?:\[[^\[\]]*\]|\([^()]*\)))*',
    r"[^\s\[][^\[]*\[[^\[\]]*\]|\S+",
    r"\S+(?: \S+)*",
)
"""Headings between spaces: single words, words with brackets, phrases that each end in a unit, and
phrases that stand two spaces apart."""
DAVIS = re.compile(r'\W*#DaVis [^"]*?([23])[DC]\W+vector', re.IGNORECASE)
_PIVLAB = re.compile(r"\W*(PIVlab|FRAME: )")
_LABEL = re.compile(r"^\w+( \w+)? ?[:=] ")
"""As in "Columns: x y u v"."""
_PAIR = re.compile(r"(\(\w+),(?= ?\w+\))")
"""The comma in a heading such as DynamicStudio's Covar (U,V)."""


def split_title(line: str, separator: str, width: int = 0) -> list[str]:
    """Cut a line into headings, if possible `width` of them.

    They may be set apart in another way than the numbers, and may hold spaces themselves.
    """
    line = _PAIR.sub(r"\1 ", _LABEL.sub("", line[:_LONGEST].strip(" ").lstrip("#%").strip(" ")))
    splits = [text.split_cells(line, mark) for mark in f"{separator};\t,|".strip(" ")]
    splits = [cells for cells in splits if len(cells) >= 4][:1] or [
        [cell.strip('"') for cell in re.findall(pattern, line)] for pattern in _WITH_SPACES
    ]

    def misfit(cells: list[str]) -> tuple[bool, bool, bool]:
        headings = list(map(parse_heading, cells))
        has_lone_unit = any(heading.text and not heading.name for heading in headings)
        return not names_vectors(headings), has_lone_unit, len(cells) != width

    return min(splits, key=misfit)


def find_headings(titles: Sequence[str], separator: str, width: int) -> list[Heading]:
    """Return the headings of the last line that names x, y, u and v, or none."""
    titles = _not_blank(titles)
    for index, line in reversed(list(enumerate(titles))):
        cells = quoted(line) if DAVIS.match(line) else split_title(line, separator, width)
        headings = list(map(parse_heading, cells))
        if names_vectors(headings):
            below = titles[index + 1 :]
            return _with_units(headings, split_title(below[0], separator, width) if below else [])
    return []


def require_no_headings(titles: Sequence[str], separator: str, width: int, file: object) -> None:
    """Refuse a title that may name the columns, as their order must then not be guessed."""
    for line in reversed(_not_blank(titles)):
        cells = [cell for cell in split_title(line, separator, width) if cell]
        if not _PIVLAB.match(line) and _may_be_headings(line, cells, separator, width):
            raise not_understood(cells, file)


def quoted(title: str) -> list[str]:
    """Return what stands in quotes. A spreadsheet saves a title as one cell, and doubles them."""
    return re.findall(r'""([^"]*)""' if title.startswith('"') else r'"([^"]*)"', title[:_LONGEST])


def _may_be_headings(line: str, cells: list[str], separator: str, width: int) -> bool:
    """Tell a line that has a cell for each column from prose and from a list of settings."""
    headings = list(map(parse_heading, cells))
    if sum(bool(heading.unit) or names_a_component(heading) for heading in headings) >= 2:
        return True
    if sum("=" in cell for cell in cells) >= 2:
        return False
    counts = {mark: sum(map(bool, text.split_cells(line, mark))) for mark in ";\t,|"}
    has_number = any(text.NUMBER.fullmatch(cell.strip(",.:")) for cell in cells)
    # Headings of several words repeat some, as in "horizontal position, vertical position".
    repeats = len(cells) > width and len(cells) - len(set(cells)) >= 2
    is_row = counts.get(separator, 0) >= 4 or width in counts.values()
    return is_row or repeats or (len(cells) == width and not has_number)


def _not_blank(lines: Sequence[str]) -> list[str]:
    return [line for line in lines if line.strip(' \t;,|"#-=')]


def _with_units(headings: list[Heading], cells: list[str]) -> list[Heading]:
    """Add the units of a row under the headings, if it is one."""
    units = [cell.lower().strip("[]() ").removeprefix("-") for cell in cells]
    if not any(in_base_units(unit)[1] in ("m", "m/s", "pixel") for unit in units):
        return headings
    if len(units) != len(headings):  # Between spaces, a flag's empty cell leaves no trace.
        named = [n for n, heading in enumerate(headings) if names_a_component(heading)]
        units = [*units, *[""] * len(headings)] if named[-1] < len(units) < len(headings) else []
    if not units:
        return headings
    return [replace(h, unit=h.unit or unit) for h, unit in zip(headings, units, strict=False)]
