"""Tecplot's ASCII format: a list of variables, then zones, each of which is one field."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchassim.errors import InputError
from torchassim.io.coordinates.space import Array
from torchassim.io.readers.decoding import explained_failure, require_size
from torchassim.io.readers.piv.field import FieldFile, VectorField
from torchassim.io.readers.piv.headings import Heading, parse_heading
from torchassim.io.readers.piv.table import Table, cut_off, field_of
from torchassim.io.readers.piv.titles import find_headings

_VARIABLES = re.compile(r"^[^#\n]*?\bVARIABLES\s*(?:=|(?=\"))", re.IGNORECASE | re.MULTILINE)
_COMMENT = re.compile(r"\n[ \t]*#.*")
_WORDS = re.compile(r"((?:\n[ \t]*+(?:(?!nan\b|inf\b|[ ,]*[-+.\d])\S.*|(?=\n)))++)", re.IGNORECASE)
"""A run of lines that are not numbers."""
_QUOTED = re.compile(r'"[^"\n]*"')
_NAME = re.compile(r"""\"([^"\n]*)"|'([^'\n]*)'|([^\s,"]+(?: ?[\[(][^\[\]()]*[\])])?)""")
_RECORDS = {"ZONE", "TITLE", "FILETYPE", "TEXT", "GEOMETRY", "DATASETAUXDATA", "VARAUXDATA"}
_SETTING = re.compile(r"\b(\w+)\s*=\s*(\([^()]*\)|[^\s,]+(?:,\d+\b)?)")
_ZONE = re.compile(r"\bZONE\b", re.IGNORECASE)
_HEADINGS = re.compile(r"^[xy]\b[^=\n]*$", re.IGNORECASE | re.MULTILINE)
_LONGEST_HEADER = 2**16
"""In characters."""


@dataclass(frozen=True)
class _Zone:
    settings: dict[str, str]
    """In upper case."""
    numbers: str


def is_tecplot(start: str) -> bool:
    """A table with headings of its own may have "Variables =" in its title, but has no zone."""
    if not (found := _VARIABLES.search(start := start[:_LONGEST_HEADER])):
        return False
    rest = start[found.end() :].partition("\n")[2]
    return bool(_ZONE.search(rest)) or not _HEADINGS.search(rest)


def open_tecplot(content: str, path: Path) -> FieldFile:
    comments = _COMMENT.findall(f"\n{content[:_LONGEST_HEADER]}")
    _, *runs = _WORDS.split(_COMMENT.sub("", f"\n{content}".rstrip("\x1a")))
    zones, header = _zones(runs, path), runs[0][:_LONGEST_HEADER]
    headings = _variables(header, comments)

    def read(index: int) -> VectorField:
        name = f"Zone {index + 1} of {path}" if len(zones) > 1 else str(path)
        with explained_failure(name, "Tecplot's ASCII format"):
            columns = _columns(zones, index, len(headings), name)
            time = zones[index].settings.get("SOLUTIONTIME", "").replace(",", ".")
            seconds = float(time) if time else None
        above = "".join([*comments, header])
        table = Table(name, above, headings, columns.__getitem__, "Tecplot file")
        return replace(field_of(table), time=seconds)

    return FieldFile(read, range(len(zones)))


def _zones(runs: list[str], path: Path) -> list[_Zone]:
    """Return the zones, given runs of words and the numbers that follow each."""
    zones: list[_Zone] = []
    for words, numbers in zip(runs[::2], runs[1::2], strict=True):
        bare = _QUOTED.sub('"" ', words[-_LONGEST_HEADER:]).upper()
        *before, record = _ZONE.split(bare)
        if before or not zones:  # The first zone needs no record.
            zones.append(_Zone(dict(_SETTING.findall(record)), numbers))
        elif not bare.strip():
            zones[-1] = replace(zones[-1], numbers=zones[-1].numbers + numbers)
        elif bare.split()[0].partition("=")[0] not in _RECORDS:
            raise InputError(
                f"{path} has {words.strip()[:40]!r} among its numbers. "
                "The file may be cut off or damaged: export it again."
            )
    if not zones:
        raise InputError(f"{path} has no Tecplot zone. Export the file again.")
    return zones


def _variables(header: str, comments: list[str]) -> list[Heading]:
    start = _VARIABLES.search(header)
    headings = []
    for double, single, bare in _NAME.findall(header[start.end() :] if start else ""):
        if bare.upper().partition("=")[0] in _RECORDS:
            break
        headings.append(parse_heading(double or single or bare))
    # PIVlab gives the units in a comment.
    units = {h.name: h.unit for h in find_headings([c.strip() for c in comments], " ", 0)}
    return [replace(h, unit=h.unit or units.get(h.name, "")) for h in headings]


def _columns(zones: list[_Zone], index: int, width: int, name: str) -> list[Array]:
    """Return each variable of a zone, with those that it shares with an earlier one."""
    shared = _shared(zones, index)
    columns: dict[int, Array] = {}
    for source in {index, *shared.values()}:
        own = [n for n in range(width) if n not in _shared(zones, source)]
        values = dict(zip(own, _values(zones[source], len(own), name), strict=True))
        columns |= {n: values[n] for n in own if shared.get(n, index) == source}
    if len(columns) < width or len({len(column) for column in columns.values()}) > 1:
        raise ValueError("a shared variable is not in the zone that should hold it")
    return [columns[n] for n in range(width)]


def _shared(zones: list[_Zone], index: int) -> dict[int, int]:
    """Return the zone that holds each shared variable, from VARSHARELIST=([1-2,4]=1, [5])."""
    listed = zones[index].settings.get("VARSHARELIST", "")
    shared: dict[int, int] = {}
    for variables, zone in re.findall(r"\[([\d, -]+)\](?:\s*=\s*(\d+))?", listed):
        source = int(zone) - 1 if zone else index - 1
        while not zone and source > 0 and zones[source].settings.get("VARSHARELIST") == listed:
            source -= 1
        for first, last in re.findall(r"(\d{1,4})(?: *- *(\d{1,4}))?", variables):
            shared |= dict.fromkeys(range(int(first) - 1, int(last or first)), source)
    return shared


def _values(zone: _Zone, width: int, name: str) -> Array:
    """Return the numbers of a zone as (variable, point)."""
    settings = zone.settings
    if "CELLCENTERED" in settings.get("VARLOCATION", ""):
        raise InputError(f"{name} has values at the centres of cells. Export them at the nodes.")
    nodes = settings.get("NODES", settings.get("N"))
    sides = [int(nodes)] if nodes else [int(settings[key]) for key in "IJK" if key in settings]
    count = math.prod(require_size(name, math.prod(sides[1:]), sides[0])) if sides else 0
    first_line = zone.numbers.lstrip().partition("\n")[0]
    values = _numbers(zone.numbers, len(first_line.split()) == width, count * width)
    count = count or math.ceil(len(values) / width)
    values = values[: count * width] if nodes else values  # The elements follow the nodes.
    if not count or len(values) != count * width:
        raise cut_off(name, len(values), max(count, 1) * width, "numbers")
    # Tecplot's default has changed from points to blocks, so the first line has to tell.
    is_point = width in (len(first_line.split()), len(first_line.replace(",", " ").split()))
    if "BLOCK" in settings.get("DATAPACKING", settings.get("F", "" if is_point else "BLOCK")):
        return values.reshape(width, count)
    return values.reshape(count, width).T


def _numbers(text: str, spaces_suffice: bool, most: int) -> Array:
    """Parse numbers, with decimal commas, Fortran's exponents, or repeats such as 3*0.5."""
    is_decimal = spaces_suffice and "." not in text and not re.search(r",\s", text)
    words = text.replace(",", "." if is_decimal else " ").lower().replace("d", "e").split()
    if "*" not in text:
        return np.array(words, dtype=np.float64)
    parts = [word.rpartition("*") for word in words]
    repeats = [int(count or 1) for count, _, _ in parts]
    if min(repeats) < 1 or sum(repeats) > most + len(words):
        raise ValueError("it repeats more values than its zone has")
    return np.repeat([float(value) for _, _, value in parts], repeats)
