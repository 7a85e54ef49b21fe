"""How long a classic NetCDF file should be. The library reads a cut-off one as ending in zeros."""

import math
from contextlib import suppress
from pathlib import Path
from typing import IO

_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)
"""Bytes per value, by the number of its type."""
_SIGNATURES = (b"CDF\1", b"CDF\2", b"CDF\5")


def is_classic(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) in _SIGNATURES
    return False


def stated_size(path: Path) -> int:
    """Return where the last value ends by the header, or 0 for a file of another format."""
    with path.open("rb") as file:
        magic = file.read(4)
        return _Header(file, magic[3]).end() if magic in _SIGNATURES else 0


class _Header:
    """It holds the count of records, then three lists: dimensions, attributes and variables."""

    def __init__(self, file: IO[bytes], version: int) -> None:
        self._file = file
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end(self) -> int:
        records = max(self._number(), 0)
        lengths = [self._dimension() for _ in self._list()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._list()]
        sizes = [size for _, size, recorded in variables if recorded]
        # Each variable's share of a record is padded to 4 bytes, unless it is the only one.
        record = sum(size + -size % 4 for size in sizes) if len(sizes) > 1 else sum(sizes)
        ends = (
            start + size + recorded * (records - 1) * record for start, size, recorded in variables
        )
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._number())
        return self._number()

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Return where it starts, its bytes, and whether it has that many in each record."""
        self._skip(self._number())
        shape = [lengths[self._number()] for _ in range(self._number())]
        self._skip_attributes()
        size = _SIZES[self._number(4)] * math.prod(filter(None, shape))
        self._number()
        return self._number(self._offset_bytes), size, 0 in shape

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._number())
            self._skip(_SIZES[self._number(4)] * self._number())

    def _list(self) -> range:
        self._number(4)
        return range(self._number())

    def _skip(self, size: int) -> None:
        if size < 0:
            raise ValueError("its header is damaged")
        self._file.seek(size + -size % 4, 1)

    def _number(self, size: int | None = None) -> int:
        size = size or self._count_bytes
        if len(data := self._file.read(size)) < size:
            raise EOFError("it ends within its header")
        return int.from_bytes(data, "big", signed=True)
