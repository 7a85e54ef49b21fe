"""From the bytes that a camera stores to the counts of its sensor."""

import math
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchassim.io.readers.decoding import unzipped


class BinaryFile:
    """A file that stays open, and refuses to read past its end whatever a header claims."""

    def __init__(self, path: Path) -> None:
        closer = ExitStack()
        weakref.finalize(self, closer.close)
        self._file = closer.enter_context(unzipped(path))
        self.size = self._file.seek(0, 2)

    def require(self, start: int, size: int, what: str) -> None:
        if not 0 <= start <= start + size <= self.size:
            raise EOFError(f"it ends before the end of {what}")

    def read(self, start: int, size: int, what: str) -> bytes:
        self.require(start, size, what)
        self._file.seek(start)
        return self._file.read(size)


@dataclass(frozen=True)
class PixelLayout:
    """An uncompressed frame, with no gap between its rows."""

    shape: Sequence[int]
    """(rows, columns), or (rows, columns, 3) in colour."""
    bits: int
    """Of one sample: 8 or 16, little-endian, or 10 or 12, packed from the highest bit on."""

    @property
    def size(self) -> int:
        """In bytes."""
        return -(-math.prod(self.shape) * self.bits // 8)

    def decode(self, data: bytes) -> NDArray[Any]:
        if self.bits % 8 == 0:
            return np.frombuffer(data, f"<u{self.bits // 8}").reshape(self.shape)
        return _unpack(data, self.bits)[: math.prod(self.shape)].reshape(self.shape)


def _unpack(data: bytes, bits: int) -> NDArray[np.uint16]:
    """Return samples of 10 or 12 bits. Each lies within two neighbouring bytes."""
    group = math.lcm(bits, 8) // 8
    packed = np.frombuffer(data + bytes(-len(data) % group), np.uint8).reshape(-1, group)
    samples = np.empty((len(packed), 8 * group // bits), np.uint16)
    for place in range(samples.shape[1]):
        byte, skipped = divmod(place * bits, 8)
        both = packed[:, byte].astype(np.uint16) << 8 | packed[:, byte + 1]
        samples[:, place] = both >> (16 - bits - skipped) & (2**bits - 1)
    return samples.ravel()


def mosaic_brightness(mosaic: NDArray[Any]) -> NDArray[Any]:
    """Return (R + 2 G + B) / 4 at each pixel of a Bayer mosaic, whichever colour comes first.

    The mosaic itself is a pattern that stands still, and would draw the motion to even shifts.
    """
    padded = np.pad(mosaic.astype(np.float32), 1, mode="reflect")
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    grey: NDArray[Any] = (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) / 16
    return grey
