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

_COUNTER = re.compile(
    r"(?<=[\d_\-. ])[a-z]$|(?<=[\d_\-. ]l)[ab]$|(?<=[\d_\-. ])[ab](?=[\d_\-. ])|\d+"
)
_MASK = re.compile(r"mask(?!ed)")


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
        raise InputError(
            f"{key}: {where} holds no file that ends in {', '.join(sorted(suffixes))}"
            + (f", only {some(others)}. " if others else ". ")
            + "Give the folder that holds the files themselves."
        )
    if others and key == "input":
        log.info("Passed over in %s: %s", where, some(others))
    kept = files
    if key == "input":
        kept = [file for file in files if not _MASK.search(split_name(file)[0])]
        kept = kept if len(kept) > 1 else files
    kept = _one_series(kept, where, key) if path.is_dir() else kept
    if odd := sorted(set(files) - set(kept)):
        log.warning(
            "Left out, as named unlike the other files: %s. "
            "A mask counts only if it is given as mask=FILE.",
            some(odd),
        )
    _require_distinct(kept, key)
    return kept


def _in_order(files: list[Path]) -> list[Path]:
    """Sort im2 before im10, and t0.25 before t0.5.

    Digits after a dot are decimals, unless some end in a spare zero, as in run1.9 and run1.10.
    """
    counter = any(re.search(r"\d\.\d+0(?!\d)", file.name) for file in files)

    def padded(file: Path) -> str:
        return re.sub(r"(?<=\d\.)\d+", lambda digits: digits[0].ljust(20, "0"), str(file))

    return natsorted(files, key=str if counter else padded, alg=ns.IGNORECASE)


def _one_series(files: list[Path], folder: str | Path, key: str) -> list[Path]:
    """Leave out files that are named unlike the numbered series among them."""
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
    return [file for file, pattern in zip(files, patterns, strict=True) if pattern == series[0]]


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
