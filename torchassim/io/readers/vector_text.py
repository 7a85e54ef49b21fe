"""Velocity fields as text: a table, or a Tecplot file."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from torchassim.errors import InputError
from torchassim.io.readers import text
from torchassim.io.readers.piv.delimited import first_row, read_delimited
from torchassim.io.readers.piv.field import FieldFile, VectorField
from torchassim.io.readers.piv.tecplot import is_tecplot, open_tecplot

log = logging.getLogger(__name__)

SUFFIXES = {".txt", ".csv", ".tsv", ".dat", ".vec", ".v3d", ".tec", ".tp", ".plt"}
_SNIFFED = 2**14
"""In bytes."""
_FEWEST_ROWS = 9
_VERSIONS = ("_flt", "", "_noflt")
"""OpenPIV for MATLAB saves a field validated, then interpolated, and raw. The first is best."""
_VERSION = re.compile(r"(.*?)(_flt|_noflt|)(\.\w+(?:\.gz)?)", re.DOTALL)


def starts_like_vectors(path: Path) -> bool:
    try:
        lines = text.read_lines(path, _SNIFFED)[:-1]
        if is_tecplot("\n".join(lines)):
            return True
        return (start := first_row(lines)) is not None and len(lines) - start[0] >= _FEWEST_ROWS
    except InputError:
        return False


def open_text(path: Path) -> FieldFile:
    lines = text.read_lines(path)
    if lines and lines[0].startswith(("#!TDV", "#!SZPLT")):
        raise InputError(f"{path} is in Tecplot's binary format. Export it as ASCII (.dat).")
    if is_tecplot(content := "\n".join(lines)):
        return open_tecplot(content, path)

    def read(_: int) -> VectorField:
        field = read_delimited(lines, path)
        return field.without_zeros() if _version(path)[1] else field

    return FieldFile(read)


def _version(path: Path) -> tuple[str, str]:
    """Return the field that a file holds, and the mark of its version."""
    found = _VERSION.fullmatch(str(path))
    return (found[1], found[2]) if found else (str(path), "")


def one_version(files: Sequence[Path]) -> Sequence[Path]:
    """Of files that hold versions of the same fields, return those of one version."""
    fields, versions = zip(*map(_version, files), strict=True)
    if len(set(fields)) == len(files) or len(set(versions)) == 1:
        return files
    best = min(versions, key=lambda version: (-versions.count(version), _VERSIONS.index(version)))
    kept = [file for file, version in zip(files, versions, strict=True) if version == best]
    log.warning(
        "These files are versions of the same fields, as OpenPIV for MATLAB saves them: raw "
        "(_noflt), validated (_flt) and interpolated. Only those like %s are taken. For another "
        "version, choose with a glob.",
        kept[0].name,
    )
    return kept
