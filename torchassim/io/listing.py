"""Which files are the frames, and in what order."""

import glob
import logging
import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise
from pathlib import Path

from natsort import natsorted, ns

from torchassim.errors import InputError

log = logging.getLogger(__name__)

_SIDE_OF_PAIR = re.compile(r"(?<=[\d_\-. ])[ab]$")
_COUNTER = re.compile(r"(?<=[\d_\-. ])[a-z]$|\d+")


def split_name(path: Path) -> tuple[str, str]:
    """Return a file's stem and suffix in lower case, looking through a final `.gz`."""
    name = Path(path.name.lower().removesuffix(".gz"))
    return name.stem, name.suffix


def find_files(
    where: str | Path, suffixes: Collection[str], key: str, skip: Collection[Path] = ()
) -> list[Path]:
    """Return a file, or the files of these kinds in a folder or glob, in natural order."""
    path = Path(where).expanduser()
    if path.is_file():
        return [path]
    try:
        found = list(path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path))))
    except OSError as error:
        raise InputError(f"{key}: cannot list {where}: {error.strerror}.") from error
    if not found and not path.is_dir():
        raise InputError(f"{key}: {where} does not exist and matches no file. Check the path.")
    skipped = {other.expanduser().resolve() for other in skip}
    files, others = [], []
    for file in _in_order(found):
        wanted = split_name(file)[1] in suffixes and not file.name.startswith(".")
        if wanted and not file.is_dir() and file.resolve() not in skipped:
            files.append(file)
        else:
            others.append(file)
    if not files:
        raise InputError(
            f"{key}: {where} holds no file that ends in {', '.join(sorted(suffixes))}"
            + (f", only {_some(others)}. " if others else ". ")
            + "Give the folder that holds the files themselves."
        )
    if others:
        log.info("Passed over in %s: %s", where, _some(others))
    return _one_series(files, where, key) if path.is_dir() else files


def _in_order(files: list[Path]) -> list[Path]:
    """Sort im2 before im10, and t0.25 before t0.5.

    Digits after a dot are decimals, unless some end in a spare zero, as in run1.9 and run1.10.
    """
    counter = any(re.search(r"\d\.\d+0(?!\d)", file.name) for file in files)

    def padded(file: Path) -> str:
        return re.sub(r"(?<=\d\.)\d+", lambda digits: digits[0].ljust(20, "0"), str(file))

    return natsorted(files, key=str if counter else padded, alg=ns.IGNORECASE)


def _one_series(files: list[Path], folder: str | Path, key: str) -> list[Path]:
    """Leave out files, such as a mask, that are named unlike the numbered series among them."""
    patterns = [_COUNTER.sub("#", split_name(file)[0]) for file in files]
    series = [pattern for pattern, count in Counter(patterns).items() if count > 1]
    if len(series) > 1:
        first, second = (files[patterns.index(pattern)].name for pattern in series[:2])
        raise InputError(
            f"{key}: {folder} holds more than one series of files, such as {first} and {second}. "
            f"Choose with a glob; {Path(folder) / '*'} takes them all."
        )
    if not series:
        return files
    kept = [file for file, pattern in zip(files, patterns, strict=True) if pattern == series[0]]
    if odd := sorted(set(files) - set(kept)):
        log.warning(
            "Left out, as named unlike the other files: %s. "
            "A mask counts only if it is given as mask=FILE.",
            _some(odd),
        )
    return kept


def check_sequence(files: Sequence[Path], stride: int) -> None:
    """Refuse, or warn of, names which say that the frames are not evenly spaced in time."""
    files = list(dict.fromkeys(files))
    stems = [split_name(file)[0] for file in files]
    for index, (a, b) in enumerate(pairwise(files)):
        if stems[index] == stems[index + 1] and a.parent == b.parent:
            raise InputError(
                f"input: {a} and {b.name} seem to be one frame in two formats. "
                f"Choose one with a glob, such as {a.parent / ('*' + a.suffix)}."
            )
    sides = [stem[-1] for stem in stems if _SIDE_OF_PAIR.search(stem)]
    if len(sides) == len(files) and len(set(sides)) == 2 and sides != ["a", "b"]:
        raise InputError(
            f"input: {_some(files)} look like double-frame pairs, which are not one sequence. "
            "Run one pair at a time: start=0 stop=2, then start=2 stop=4, and so on."
        )
    numbers = [int(found[-1]) for stem in stems if (found := re.findall(r"\d+", stem))]
    steps = [b - a for a, b in pairwise(numbers)]
    if len(numbers) == len(files) and len(steps) > steps.count(stride) >= len(steps) / 2:
        index = next(i for i, step in enumerate(steps) if step != stride)
        log.warning(
            "The numbering jumps from %s to %s, but the frames are taken as evenly spaced. "
            "If a frame is missing there, run each side alone with start and stop.",
            files[index].name,
            files[index + 1].name,
        )


def _some(files: Sequence[Path]) -> str:
    more = f" and {len(files) - 4} more" if len(files) > 4 else ""
    return ", ".join(file.name for file in files[:4]) + more
