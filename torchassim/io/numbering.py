"""What the names of files say about when they were taken."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

from torchassim.io.clock import frame_numbers
from torchassim.io.listing import split_name

log = logging.getLogger(__name__)

_STAMPS = {
    4: ("%H%M",),
    6: ("%H%M%S", "%y%m%d", "%Y%m"),
    7: ("%Y%j",),
    8: ("%Y%m%d",),
    9: ("%y%j%H%M", "%H%M%S%f"),
    10: ("%Y%m%d%H", "%y%m%d%H%M"),
    11: ("%Y%j%H%M",),
    12: ("%Y%m%d%H%M", "%y%m%d%H%M%S", "%H%M%S%f"),
    13: ("%Y%j%H%M%S",),
    14: ("%Y%m%d%H%M%S", "%Y%j%H%M%S%f"),
    17: ("%Y%m%d%H%M%S%f",),
    20: ("%Y%m%d%H%M%S%f",),
}
"""The dates and times of day that a run of so many digits may be."""
_LAST_LETTER, _LAST_NUMBER = r"(.*)([ab])()", r"(.*[_\-. ])(0*[012])()"
_INNER_LETTER = r"(.*[\d_\-. /\\])([ab])([\d_\-. ][^/\\]*)"
_JITTER = 0.12
"""Of a step: how far a time in a name may be from an even one and still count as that."""
_FINEST_COUNT = 4
"""A counter whose usual step is more than this many times the common divisor is no counter."""


def times_from_names(files: Sequence[Path], warn: bool = True) -> Sequence[float]:
    """Return each file's number in the sequence, from 0, where absent files count too.

    The digits may be a counter, or a date and time. The reading that leaves fewest gaps is taken.
    """
    stems = [split_name(file)[0] for file in files]
    readings = list(_readings(stems))
    if not readings:
        if warn and len({tuple(re.findall(r"\d+", stem)) for stem in stems}) > 2:
            log.warning(
                "The numbers in %s to %s are no steady count or time, so the frames are taken as "
                "evenly spaced in this order. If they are not, give times=[...].",
                files[0].name,
                files[-1].name,
            )
        return range(len(files))
    return min(readings, key=lambda times: (not isinstance(times[-1], int), times[-1]))


def _readings(stems: Sequence[str]) -> Iterator[Sequence[float]]:
    for pattern in (r"\d+", r"\d+(?:\.\d+)?"):
        for column in _columns(stems, pattern):
            if times := _counted([Fraction(digits) for digits in column]):
                yield times
    columns = _columns(stems, r"\d+")
    varying = [index for index, column in enumerate(columns) if len(set(column)) > 1]
    for first in range(varying[0] + 1 if varying else 0):
        for last in range(varying[0], varying[-1] + 1):
            runs = ["".join(parts) for parts in zip(*columns[first : last + 1], strict=True)]
            for form in _STAMPS.get(len(runs[0]), ()):
                seconds = _dated(runs, form)
                if seconds and all(a < b for a, b in pairwise(seconds)):
                    yield frame_numbers(seconds, share=_JITTER)[0]


def _columns(stems: Sequence[str], pattern: str) -> list[tuple[str, ...]]:
    """Return the first number of each name, the second of each, and so on."""
    numbers = [re.findall(pattern, stem) for stem in stems]
    return list(zip(*numbers, strict=True)) if len(set(map(len, numbers))) == 1 else []


def _counted(counts: Sequence[Fraction]) -> Sequence[float] | None:
    scale = math.lcm(*(count.denominator for count in counts))
    whole = [int((count - counts[0]) * scale) for count in counts]
    steps = sorted(b - a for a, b in pairwise(whole))
    if steps[0] <= 0:
        return None
    unit = math.gcd(*steps)
    if steps[(len(steps) - 1) // 2] <= _FINEST_COUNT * unit:
        return [count // unit for count in whole]
    # Such as milliseconds at 30 frames a second: 0, 33, 67, 100.
    times = frame_numbers(whole, tick=unit)[0]
    return times if isinstance(times[-1], int) else None


def _dated(runs: Sequence[str], form: str) -> list[float] | None:
    try:
        dates = [datetime.strptime(run, form) for run in runs]
    except ValueError:
        return None
    # strptime also takes fields of one digit.
    if all(date.strftime(form).startswith(run) for date, run in zip(dates, runs, strict=True)):
        return [(date - dates[0]).total_seconds() for date in dates]
    return None


def pairs_together(files: list[Path]) -> list[Path]:
    """Return files in their order, but with the two of each double frame one after the other."""
    if (sides := double_frames(files)) is None:
        return files
    places = {pair: place for place, pair in enumerate(dict.fromkeys(pair for pair, _ in sides))}
    order = sorted(range(len(files)), key=lambda n: (places[sides[n][0]], sides[n][1]))
    return [files[n] for n in order]


def double_frames(files: Sequence[Path], anywhere: bool = True) -> list[tuple[str, int]] | None:
    """Return each file's pair and its side, 0 or 1, if the names are those of double frames.

    Such names differ in one mark: a last A or B, or a last number that takes only two values. With
    `anywhere`, the A or B may stand alone in any place.
    """
    stems = [str(file.parent / split_name(file)[0]) for file in files]
    for pattern in (_LAST_LETTER, _INNER_LETTER, _LAST_NUMBER):
        parts = [found for stem in stems if (found := re.fullmatch(pattern, stem))]
        sides, pairs = sorted({part[2] for part in parts}), [part[1] + part[3] for part in parts]
        if len(parts) == len(stems) and len(sides) == 2 and len(set(pairs)) < len(pairs):
            if pattern == _INNER_LETTER and not anywhere:
                return None
            return [(pair, sides.index(part[2])) for pair, part in zip(pairs, parts, strict=True)]
    return None
