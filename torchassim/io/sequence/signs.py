"""Frame numbers below zero, which high-speed cameras give to the frames before the trigger."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

log = logging.getLogger(__name__)

_NUMBER = r"\d+(?:\.\d+)?"
_AFTER_SEPARATOR = re.compile(r"(?:^|[-_=(\[]|[^\W\d]\.)$")
"""A dash that follows one of these, or starts the name, has nothing left to separate."""
_CAMERA_DEFAULT = re.compile(r"Img-\d{6}\.\w+")
"""High-speed cameras' programs put six digits straight after `Img`, so a dash there is a sign."""
_HEADS_TRIED = 4
"""Of the texts that come before a dash and a digit, only so many of the commonest are tried."""


def unsigned(files: Sequence[Path]) -> list[Path]:
    """Return the files under names in which a signed frame number counts up from 0."""
    head, numbers = _signed(files)
    if not numbers:
        return list(files)
    least = min(number for number, _ in numbers.values())
    names = {name: f"{head}{number - least:f}{tail}" for name, (number, tail) in numbers.items()}
    return [file.with_name(names.get(file.name, file.name)) for file in files]


def report_signs(files: Sequence[Path]) -> None:
    """Say how a dash was taken in these ordered files, where the other reading is likely too."""
    first, last = files[0].name, files[-1].name
    head, numbers = _signed(files)
    if len({number for number, _ in numbers.values()}) > 1:
        certain = _AFTER_SEPARATOR.search(head) or max(numbers.values())[0] >= 0
        log.log(
            logging.INFO if certain else logging.WARNING,
            "The dash in %s is taken for a minus sign, as before a trigger, so time runs from "
            "there to %s.%s",
            first,
            last,
            "" if certain else " If it only separates, rename the files with _ in its place.",
        )
    elif re.search(r"[^\W\d]-0\d+\.\w+$", first) and _written_backwards(files):
        log.warning(
            "Time is taken to run from %s to %s, but the files were written in the opposite order. "
            "If the dash is a minus sign, as before a trigger, rename them with _- in its place.",
            first,
            last,
        )


def _written_backwards(files: Sequence[Path]) -> bool:
    """Copying changes these times, so they are ground for a warning, and never for the order."""
    with suppress(OSError):
        written = [file.stat().st_mtime_ns for file in files]
        return len(set(written)) > 2 and all(a >= b for a, b in pairwise(written))
    return False


def _signed(files: Sequence[Path]) -> tuple[str, dict[str, tuple[Decimal, str]]]:
    """Return the text before a signed number, and by name that number and the text after it."""
    names = [file.name for file in files]
    heads = Counter(name[: dash.start()] for name in names for dash in re.finditer(r"-\d", name))
    for head, _ in heads.most_common(_HEADS_TRIED):
        numbers = _numbers_after(head, names)
        if any(number.is_zero() and number.is_signed() for number, _ in numbers.values()):
            continue
        if (
            _AFTER_SEPARATOR.search(head)
            or any(number >= 0 for number, _ in numbers.values())
            or all(map(_CAMERA_DEFAULT.fullmatch, numbers))
            or _goes_on_in_folder(head, files[names.index(next(iter(numbers)))])
        ):
            return head, numbers
    return "", {}


def _numbers_after(head: str, names: Iterable[str]) -> dict[str, tuple[Decimal, str]]:
    """Take the names with a dash after `head`, and those that differ from them only in numbers."""
    pattern = re.compile(rf"{re.escape(head)}([-+]?)({_NUMBER})(.*)", re.DOTALL)
    parts = [found for name in names if (found := pattern.fullmatch(name))]

    def form(found: re.Match[str]) -> tuple[str, int]:
        # After a digit, only its width tells where the number starts.
        return re.sub(r"\d+", "#", found[3]), len(found[2]) * head[-1:].isdigit()

    dashed = {form(found) for found in parts if found[1] == "-"}
    return {
        found[0]: (Decimal(found[1] + found[2]), found[3])
        for found in parts
        if form(found) in dashed
    }


def _goes_on_in_folder(head: str, file: Path) -> bool:
    """Return whether frame 0 lies beside a file, though a glob has left it out."""
    found = re.fullmatch(r"-(\d+)(.*)", file.name[len(head) :], re.DOTALL)
    zeros = {"0", "0" * len(found[1]), "0" * (len(found[1]) + 1)} if found else ()
    return found is not None and any(
        os.path.isfile(file.with_name(f"{head}{zero}{found[2]}")) for zero in zeros
    )
