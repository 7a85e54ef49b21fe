"""Telling from their names that files are of several cameras, and a glob that takes one."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path

_SIDE = re.compile(r".*(?<![a-z])(left|right|l|r)(?=[ab]?(?![a-z]))")
"""As in 0001_L, and in the 0001.LA and 0001.RB of TSI Insight."""
_CAMERA = re.compile(r".*?(?:camera|cam(?!era))[-_ ]?(\d{1,3}(?!\d)|[a-z](?![a-z]))")
_CHANNEL = re.compile(r".*?(?<![a-z])(?:c|ch|chan|channel)(\d{1,3})(?!\d)")
_LABEL = re.compile(r"(?:^|(?<=[a-z]))(\d{1,3})(?!\d)")
_TIME_WORD = re.compile(r"(?<![a-z])(?:[dhmt]|day|hour|min|sec|time)$")
_MOST_CAMERAS = 8
"""A label with more values than this is taken to count something else. A heuristic."""

_Groups = dict[str, dict[Path, str]]
"""By label, each file's name without that label."""


def first_camera(files: Sequence[Path]) -> tuple[list[Path], Path] | None:
    """Return one camera's files and a file of another, if the names say that there are several."""
    names = _names(files)
    sides = _grouped(names, _SIDE)
    if len({label[0] for label in sides}) == 2 and _recur(sides):
        return _first_and_other(sides)
    cameras = _grouped(names, _CAMERA)
    # In cam_01_a and cam_02_a, the number counts the pairs.
    counts = all(len(_numbers(rests)) > 2 for rests in cameras.values())
    alike = _recur(cameras) and any(
        re.search(r"\d\d" if len(label) > 1 else r"\d", rest)
        for label, rests in cameras.items()
        for rest in rests.values()
    )
    return _first_and_other(cameras) if counts or alike else None


def first_view(files: Sequence[Path]) -> tuple[list[Path], Path] | None:
    """The same for any label under which the frame numbers start again, such as view1 and view2."""
    for groups in _labellings(_names(files)):
        counts = [len(_numbers(rests)) for rests in groups.values()]
        if _recur(groups) and min(counts) >= max(len(groups), 3):
            return _first_and_other(groups)
    return None


def glob_for(own: Sequence[Path], files: Sequence[Path]) -> str:
    """Return a glob that takes some files, which are named alike, and none of the others."""
    others = set(files) - set(own)
    tokens = [re.findall(r"\d+|[^\W\d_]+|.", str(file)) for file in own]
    for digits in ("*", "[0-9]*"):
        parts = (_wildcard(set(column), digits) for column in zip(*tokens, strict=False))
        pattern = re.sub(r"\*+", "*", "".join(parts))
        if not any(fnmatchcase(str(file), pattern) for file in others):
            break
    return pattern


def _wildcard(tokens: set[str], digits: str) -> str:
    if len(tokens) == 1:
        return tokens.pop()
    return digits if all(map(str.isdigit, tokens)) else "".join(_shared_start(tokens)) + "*"


def _shared_start(sequences: Iterable[Sequence[str]]) -> list[str]:
    columns = map(set, zip(*sequences, strict=False))
    return [column.pop() for column in takewhile(lambda column: len(column) == 1, columns)]


def _names(files: Sequence[Path]) -> dict[Path, str]:
    """A camera may be named by its folder, if the files lie in several."""
    shared = len(_shared_start(file.parent.parts for file in files))
    return {file: "/".join((*file.parent.parts[shared:], file.stem)).lower() for file in files}


def _grouped(names: dict[Path, str], pattern: re.Pattern[str]) -> _Groups:
    """Return nothing unless most names have such a label."""
    groups: _Groups = defaultdict(dict)
    for file, name in names.items():
        if found := pattern.match(name):
            groups[found[1]][file] = name[: found.start(1)] + name[found.end(1) :]
    return groups if 2 * sum(map(len, groups.values())) > len(names) else {}


def _labellings(names: dict[Path, str]) -> Iterator[_Groups]:
    """Group by a channel, and by each short number that another number follows."""
    yield _grouped(names, _CHANNEL)
    name = next(iter(names.values()))
    for found in _LABEL.finditer(name):
        if not _TIME_WORD.search(head := name[: found.start()]):
            yield _grouped(names, re.compile(rf"{re.escape(head)}(\d{{1,3}})\D+\d"))


def _numbers(rests: dict[Path, str]) -> set[tuple[str, ...]]:
    return {tuple(re.findall(r"\d+", rest)) for rest in rests.values()}


def _recur(groups: _Groups) -> bool:
    """Return whether two files differ in nothing but the label."""
    rests = [set(group.values()) for group in groups.values()]
    return sum(map(len, rests)) > len(set().union(*rests))


def _first_and_other(groups: _Groups) -> tuple[list[Path], Path] | None:
    if not 2 <= len(groups) <= _MOST_CAMERAS:
        return None
    first, second, *_ = groups.values()
    return list(first), next(iter(second))
