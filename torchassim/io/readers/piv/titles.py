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
_DAVIS = re.compile(r'\W*#DaVis [^"]*?([23])[DC]\W+vector', re.IGNORECASE)
_PIVLAB = re.compile(r"\W*(PIVlab|FRAME: )")


def split_title(line: str, separator: str, width: int = 0) -> list[str]:
    """Cut a line into headings, if possible `width` of them.

    They may be set apart in another way than the numbers, and may hold spaces themselves.
    """
    line = line[:_LONGEST].strip(" ").lstrip("#%").strip(" ")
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
        if _DAVIS.match(line):
            return _davis_headings(line, width)
        headings = list(map(parse_heading, split_title(line, separator, width)))
        if names_vectors(headings):
            below = titles[index + 1 :]
            return _with_units(headings, split_title(below[0], separator, width) if below else [])
    return []


def require_no_headings(titles: Sequence[str], separator: str, width: int, file: object) -> None:
    """Refuse a title that may name the columns, as their order must then not be guessed."""
    for line in reversed(_not_blank(titles)):
        cells = [cell for cell in split_title(line, separator, width) if cell]
        headings = list(map(parse_heading, cells))
        is_row = any(sum(map(bool, text.split_cells(line, mark))) >= 4 for mark in ";\t,|")
        is_prose = any(text.NUMBER.fullmatch(cell.strip(",.:")) for cell in cells)
        fits = len(cells) == width or (separator == " " and len(cells) > width)
        named = sum(bool(heading.unit) or names_a_component(heading) for heading in headings)
        if not _PIVLAB.match(line) and (is_row or named >= 2 or (fits and not is_prose)):
            raise not_understood(cells, file)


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


def _davis_headings(title: str, width: int) -> list[Heading]:
    """DaVis's title ends in a quoted name and unit for each axis, and then for the vectors."""
    is_stereo = (found := _DAVIS.match(title)) and found[1] == "3"
    quoted = re.findall(r'"([^"]*)"', title[:_LONGEST])
    if title.startswith('"'):  # A spreadsheet has saved the title as one cell.
        quoted = re.findall(r'""([^"]*)""', title[:_LONGEST])
    units = [parse_heading(f"x {cell}").unit or parse_heading(cell).unit for cell in quoted]
    known = [unit for unit in units if unit]
    x, y, speed = (known[0], known[1], known[-1]) if len(known) >= 3 else ("", "", "")
    names = "xyuv" if not is_stereo else "xyzuvw" if width >= 6 else "xyuvw"
    unit_of = {"x": x, "y": y, "z": "", "u": speed, "v": speed, "w": speed}
    headings = [Heading("", name, unit_of[name]) for name in names]
    return headings + [Heading("", "")] * (width - len(headings))
