"""The variables of a MAT-file, each decoded when it is asked for.

Version 7.3 is HDF5. Versions 5 to 7 are parsed here, after MathWorks' "MAT-File Format", since
SciPy's reader loads all the cells of an array at once, and a damaged file can crash it.
"""

import math
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchassim.io.readers.decoding import require_size

Variables = dict[str, Callable[[], Any]]
"""Each gives an array, a string, `Cells`, the `Variables` of a struct, or None for all else."""

_HEADER = 128
"""In bytes, as are the next two."""
_ARRAY_HEADER, _CHUNK = 512, 2**20
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_NUMBERS |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_COMPRESSED = 15
"""Types of data element. The last three in `_NUMBERS` are Unicode."""
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
"""Classes of array."""
_MOST_CELLS = 2**22
"""A session has some 15 for each frame."""


@dataclass(frozen=True)
class Cells:
    shape: tuple[int, ...]
    at: Callable[[int], Any]
    """Takes an index that runs down the columns, as in MATLAB."""


def open_matlab(path: Path) -> Variables:
    if h5py.is_hdf5(path):
        return _from_hdf5(h5py.File(path, "r"))  # type: ignore[no-any-return]
    data = np.memmap(path, mode="r").data
    if (order := {b"IM": "<", b"MI": ">"}.get(bytes(data[_HEADER - 2 : _HEADER]))) is None:
        raise ValueError("it has no header of version 5 or later")
    return _Parser(path, order).variables(data[_HEADER:])


def _from_hdf5(node: Any) -> Any:
    if isinstance(node, h5py.Group):
        return {name: cache(lambda name=name: _from_hdf5(node[name])) for name in node}
    if node.attrs.get("MATLAB_empty") or node.ndim == 1:  # It then holds only its dimensions.
        return np.empty((0, 0))
    require_size(node.file.filename, math.prod(node.shape[:-1]), math.prod(node.shape[-1:]))
    values = np.asarray(node[()])
    if h5py.check_ref_dtype(node.dtype):
        return Cells(node.shape[::-1], lambda n: _from_hdf5(node.file[values.flat[n]]))
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, values.ravel()))
    return values.T if values.dtype.kind in "buif" else None


@dataclass(frozen=True)
class _Parser:
    path: Path
    order: str
    """Of the bytes."""

    def variables(self, data: memoryview) -> Variables:
        variables: Variables = {}
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(body[:_CHUNK], _ARRAY_HEADER)
                name = self._header(self._elements(memoryview(start)[8:]))[2]
                variables[name] = cache(partial(self._inflated, body, start))
            elif body:
                variables[self._header(self._elements(body))[2]] = cache(partial(self._array, body))
        return variables

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        """Yield the type and the bytes of each data element."""
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            start, at = at + 8, at + 8 + size + (-size % 8) * (kind != _COMPRESSED)
            if kind >> 16:  # Up to four bytes share the tag.
                kind, size, start, at = kind & 0xFFFF, kind >> 16, start - 4, start
            if not kind or start + size > len(data):
                raise ValueError("a variable is incomplete")
            yield kind, data[start : start + size]

    def _numbers(self, elements: Iterator[tuple[int, memoryview]]) -> Any:
        kind, body = next(elements, (0, b""))
        if kind not in _NUMBERS:
            raise ValueError("an array lacks its numbers")
        return np.frombuffer(body, self.order + _NUMBERS[kind])

    def _header(self, elements: Iterator[tuple[int, memoryview]]) -> tuple[int, list[int], str]:
        """Return an array's class, shape and name."""
        kind = int(self._numbers(elements)[0]) & 0xFF
        shape = self._numbers(elements).tolist()
        return kind, shape, self._numbers(elements).tobytes().decode("latin-1")

    def _array(self, body: memoryview) -> Any:
        if not body:
            return np.empty((0, 0))
        kind, shape, _ = self._header(elements := self._elements(body))
        if kind == _CELL:
            cells = [cell for _, cell in islice(elements, min(math.prod(shape), _MOST_CELLS))]
            if len(cells) != math.prod(shape):
                raise ValueError(f"a cell array is incomplete, or has over {_MOST_CELLS:,} cells")
            return Cells(tuple(shape), lambda n: self._array(cells[n]))
        if kind == _STRUCT:
            length = int(self._numbers(elements)[0])
            names = np.frombuffer(self._numbers(elements), f"S{length}")
            fields = zip(names, elements, strict=False)
            return {name.decode(): cache(partial(self._array, part)) for name, (_, part) in fields}
        if kind == _CHAR:
            return "".join(map(chr, self._numbers(elements)))
        return self._numbers(elements).reshape(shape, order="F") if kind in _NUMERIC else None

    def _inflated(self, packed: memoryview, start: bytes) -> Any:
        """Unpack a variable onto the disk, and no more of it than its header accounts for."""
        size = 8 + struct.unpack_from(f"{self.order}I", start, 4)[0]
        kind, shape, _ = self._header(self._elements(memoryview(start)[8:]))
        if kind not in (_CELL, _STRUCT):
            count = math.prod(require_size(self.path, shape[0], math.prod(shape[1:])))
            size = min(size, _ARRAY_HEADER + 8 * count)
        stream = zlib.decompressobj()
        with tempfile.TemporaryFile() as plain:
            for at in range(0, len(packed), _CHUNK // 64):  # Deflate packs up to 1000 to 1.
                plain.write(stream.decompress(packed[at : at + _CHUNK // 64]))
                if plain.tell() > size:
                    raise ValueError("a variable holds more than its header states")
            if not stream.eof:
                raise ValueError("a variable is incomplete")
            plain.flush()
            return self._array(np.memmap(plain, mode="r").data[8:])
