"""Which files are the frames, in what order, and what their names say of their times."""

import glob
import logging
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

from natsort import natsorted, ns

from torchassim.errors import InputError
from torchassim.io.coordinates.time import frame_numbers
from torchassim.io.readers.unread import refuse_known
from torchassim.io.sequence.cameras import first_camera, first_view, glob_for
from torchassim.io.sequence.signs import report_signs, unsigned

log = logging.getLogger(__name__)

_COUNTER = re.compile(
    r"(?<=[\d_\-. ])[a-z]$|(?<=[\d_\-. ][lr])[ab]$|(?<=[\d_\-. ])[ab](?=[\d_\-. ])|\d+"
)
_MASK = re.compile(r"mask(?!ed)")
_HEADERS = {".cih", ".cihx", ".set"}
"""These describe the frames beside them, and are not worth a word when they are not opened."""
_DEEPEST = 3
"""How many levels of folders are searched for the one that a user may have meant."""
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


def split_name(path: Path) -> tuple[str, str]:
    """Return a file's stem and suffix in lower case, looking through a final `.gz`."""
    name = Path(path.name.lower().removesuffix(".gz"))
    return name.stem, name.suffix


def list_files(where: str | Path, key: str) -> list[Path]:
    """Return a file, or all that is in a folder or matches a glob, in natural order."""
    path = Path(where).expanduser()
    try:
        if path.is_file():
            return [path]
        found = list(path.iterdir()) if path.is_dir() else _matches(path)
    except OSError as error:
        raise InputError(f"{key}: cannot list {where}: {error.strerror}.") from error
    if not found and not path.is_dir():
        raise InputError(f"{key}: {where} does not exist and matches no file. Check the path.")
    return _in_order(found)


def _matches(pattern: Path) -> list[Path]:
    """Brackets are taken as they stand, and as a set of characters only if that finds nothing."""
    for text in (str(pattern).replace("[", "[[]"), str(pattern)):
        if found := glob.glob(text):
            return list(map(Path, found))
    folder = pattern.parent
    return [folder / name for name in glob.glob(pattern.name, root_dir=folder)]


def of_kind(files: Sequence[Path], suffixes: Collection[str]) -> list[Path]:
    visible = (file for file in files if not file.name.startswith("."))
    return [file for file in visible if split_name(file)[1] in suffixes and not file.is_dir()]


def find_files(
    where: str | Path, suffixes: Collection[str], key: str, skip: Collection[Path] = ()
) -> list[Path]:
    """Return a file, or the files of these kinds in a folder or glob, in natural order."""
    path, found = Path(where).expanduser(), list_files(where, key)
    if path.is_file():
        return found
    skipped = {other.resolve() for other in skip}
    files = [file for file in of_kind(found, suffixes) if file.resolve() not in skipped]
    others = sorted(set(found) - set(files))
    if not files:
        refuse_known(others, key)
        raise InputError(
            f"{key}: {where} holds no file that ends in {', '.join(sorted(suffixes))}"
            + (f", only {some(others)}. " if others else ". ")
            + _cure_for_none(others, suffixes)
        )
    if key == "input" and (strays := [f for f in others if split_name(f)[1] not in _HEADERS]):
        log.info("Passed over in %s: %s", where, some(strays))
    kept = files
    if key == "input":
        kept = [file for file in files if not _MASK.search(split_name(file)[0])]
        kept = kept if len(kept) > 1 else files
    if key == "input":
        _require_one_camera(kept, where)
    kept = _one_series(kept, where, key) if path.is_dir() else kept
    if odd := sorted(set(files) - set(kept)):
        log.warning(
            "Left out, as named unlike the other files: %s. "
            "A mask counts only if it is given as mask=FILE.",
            some(odd),
        )
    _require_distinct(kept, key)
    report_signs(kept)
    return kept


def _cure_for_none(others: Sequence[Path], suffixes: Collection[str]) -> str:
    level = list(others)
    for _ in range(_DEEPEST):
        folders = (path for path in level if path.is_dir() and not path.name.startswith("."))
        level = [inner for folder in folders for inner in sorted(folder.glob("*"))]
        if inside := of_kind(level, suffixes):
            return f"Give the folder that holds the files themselves, such as {inside[0].parent}."
    if any(path.is_file() and not path.name.startswith(".") for path in others):
        return "Export the data in one of those formats."
    return "Check the path."


def _in_order(files: list[Path]) -> list[Path]:
    """Sort im2 before im10, and t0.25 before t0.5.

    Digits after a dot are decimals, unless some end in a spare zero, as in run1.9 and run1.10.
    """
    counter = any(re.search(r"\d\.\d+0(?!\d)", file.name) for file in files)

    def padded(file: Path) -> str:
        return re.sub(r"(?<=\d\.)\d+", lambda digits: digits[0].ljust(20, "0"), str(file))

    renamed = dict(zip(files, _numbered_from_zero(files), strict=True))
    key = str if counter else padded
    return natsorted(files, key=lambda file: key(renamed[file]), alg=ns.IGNORECASE)


def _numbered_from_zero(files: Sequence[Path]) -> list[Path]:
    """Return the files under names that each hold a frame number of 0 or more."""
    if (renamed := unsigned(files)) != list(files):
        return renamed
    second = " (1).txt"  # TorchPIV saves run.txt, then run (1).txt, and so on.
    firsts = {f"{f.name.removesuffix(second)}.txt" for f in files if f.name.endswith(second)}
    return [f.with_stem(f"{f.stem} (0)") if f.name in firsts else f for f in files]


def _stems(files: Sequence[Path]) -> list[str]:
    """Return the stems in lower case, with signed frame numbers counted up from 0."""
    return [split_name(file)[0] for file in _numbered_from_zero(files)]


def _require_one_camera(files: Sequence[Path], where: str | Path) -> None:
    if found := first_camera(files):
        own, other = found
        raise InputError(
            f"input: {where} holds the files of more than one camera, such as {own[0]} and {other}"
            f", which make no sequence. Choose one with a glob: input='{glob_for(own, files)}'."
        )


def _one_series(files: list[Path], folder: str | Path, key: str) -> list[Path]:
    """Leave out files that are named unlike the numbered series among them."""
    patterns = [_COUNTER.sub("#", stem) for stem in _stems(files)]
    series = [pattern for pattern, count in Counter(patterns).items() if count > 1]
    if not series:
        return files
    kept = [file for file, pattern in zip(files, patterns, strict=True) if pattern == series[0]]
    split = (kept, files[patterns.index(series[1])]) if len(series) > 1 else first_view(kept)
    # What looks like a label may be part of a date, if few frames would then be missing.
    if split and (len(series) > 1 or all(t[-1] > 2 * len(kept) for t in _readings(_stems(kept)))):
        own, other = split
        raise InputError(
            f"{key}: {folder} holds more than one series of files, such as {own[0].name} and "
            f"{other.name}. Choose one with a glob, as in {key}='{glob_for(own, files)}'; "
            f"{Path(folder) / '*'} takes them all."
        )
    return kept


def _require_distinct(files: Sequence[Path], key: str) -> None:
    for a, b in pairwise(files):
        if split_name(a)[0] == split_name(b)[0] and a.parent == b.parent:
            raise InputError(
                f"{key}: {a} and {b.name} seem to be one frame in two formats. "
                f"Choose one with a glob, such as {a.parent / ('*' + a.suffix)}."
            )


def some(files: Sequence[Path]) -> str:
    more = f" and {len(files) - 4} more" if len(files) > 4 else ""
    return ", ".join(file.name for file in files[:4]) + more


def times_from_names(files: Sequence[Path], warn: bool = True) -> Sequence[float]:
    """Return each file's number in the sequence, from 0, where absent files count too.

    The digits may be a counter, or a date and time. The reading that leaves fewest gaps is taken.
    """
    stems = _stems(files)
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
    stems = [str(file.parent / split_name(file)[0]) for file in _numbered_from_zero(files)]
    for pattern in (_LAST_LETTER, _INNER_LETTER, _LAST_NUMBER):
        parts = [found for stem in stems if (found := re.fullmatch(pattern, stem))]
        sides, pairs = sorted({part[2] for part in parts}), [part[1] + part[3] for part in parts]
        if len(parts) == len(stems) and len(sides) == 2 and len(set(pairs)) < len(pairs):
            if pattern == _INNER_LETTER and not anywhere:
                return None
            return [(pair, sides.index(part[2])) for pair, part in zip(pairs, parts, strict=True)]
    return None
