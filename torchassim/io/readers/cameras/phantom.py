"""The .cine files of Phantom cameras.

Fields have their names in Vision Research's description of the format. A file holds a header, a
BITMAPINFOHEADER, the camera's SETUP, tagged blocks, a table of offsets, and then the frames.
"""

import logging
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.coordinates.time import TimeAxis
from torchassim.io.readers.cameras.sensor import BinaryFile, PixelLayout, mosaic_brightness
from torchassim.io.readers.decoding import (
    explained_failure,
    require_size,
    require_stated_size,
    to_grey,
)

log = logging.getLogger(__name__)

SUFFIXES = {".cine"}
_KIND = "a Phantom cine"
_HEADER = struct.Struct("<2s2xH14x4I")
"""Type, Compression, ImageCount, OffImageHeader, OffSetup and OffImageOffsets."""
_BITMAP = struct.Struct("<4x2i2xHI")
"""biWidth, biHeight, biBitCount and biCompression."""
_SETUP = {
    "FrameRate16": (0, "<H"),
    "bFlipH": (756, "<I"),
    "bFlipV": (760, "<I"),
    "FrameRate": (768, "<I"),
    "Rotate": (884, "<i"),
    "RealBPP": (896, "<I"),
}
"""The offset and type of each field. Older programs write a shorter SETUP."""
_SETUP_LENGTH = 142
"""The offset of the field Length."""
_JPEG, _BAYER = 1, 2
"""Values of Compression."""
_PACKED_BITS = {256: 10, 1024: 12}
"""For each value of biCompression. Packed frames start at the top, and others at the bottom."""
_TIME_BLOCKS = (1001, 1002)
_STAMP_TICK = 1e-6
"""In seconds: the resolution of the coarsest cameras' time stamps."""


class Cine:
    """Frames in the sensor's counts, turned and mirrored as the camera's settings say."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with explained_failure(path, _KIND):
            self._file = BinaryFile(path)
            tag, compression, count, bitmap, setup, table = self._unpack(_HEADER, 0)
            if tag != b"CI":
                raise ValueError("it does not start with CI")
            self._read_bitmap(bitmap, compression)
            blocks = self._read_setup(setup)
            offsets = self._file.read(table, 8 * count, "its table of frames")
            self._offsets: list[int] = np.frombuffer(offsets, "<i8").tolist()
            self._stamps = self._read_stamps(blocks, table)
            if not count:
                raise EOFError("it holds no frame")
            last = self._start(int(np.argmax(self._offsets)))
            require_stated_size(path, self._file.size, last + self._layout.size)

    def __len__(self) -> int:
        return len(self._offsets)

    def __getitem__(self, index: int) -> Tensor:
        with explained_failure(self._path, _KIND):
            data = self._file.read(self._start(index), self._layout.size, f"frame {index}")
        values = self._layout.decode(data)
        if self._layout.bits == 10:
            values = _LINEAR_COUNTS[values]
        if self._is_mosaic:
            values = mosaic_brightness(values)
        elif values.ndim == 3:  # Blue comes first.
            values = values[..., ::-1]
        return to_grey(self._upright(values))

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        with explained_failure(self._path, _KIND):
            for index in indices:
                self._start(index)
        rows, columns = self._layout.shape[:2]
        return (columns, rows) if self._quarter_turns % 2 else (rows, columns)

    def __str__(self) -> str:
        bits = self._layout.bits
        depth = min(bits, self._setup["RealBPP"] or bits)
        colour = "Bayer" if self._is_mosaic else "colour" if self._layout.shape[2:] else "grey"
        changes = {
            "mirrored left to right": self._setup["bFlipH"],
            "mirrored top to bottom": self._setup["bFlipV"],
            f"turned by {self._setup['Rotate']} degrees": self._quarter_turns,
        }
        made = " and ".join(change for change, is_set in changes.items() if is_set)
        return f"{_KIND}, {colour}, {depth} bits" + f", {made} as its settings say" * bool(made)

    def time_axis(self) -> TimeAxis | None:
        """Prefer the time stamps: the stated rate ignores external clocks and skipped frames."""
        rate = self._setup["FrameRate"] or self._setup["FrameRate16"]
        if len(self._stamps) > 1 and (np.diff(self._stamps) > 0).all():
            axis = TimeAxis.of(self._stamps.tolist(), _STAMP_TICK, rate)
            if rate and axis.seconds and abs(axis.seconds * rate - 1) > 0.01:
                log.warning(
                    "%s states %d frames a second, but its time stamps give %.6g, as when only "
                    "some frames were saved. The time stamps are used, unless dt is given.",
                    self._path,
                    rate,
                    1 / axis.seconds,
                )
            return axis
        if len(self._stamps) > 1 and self._stamps.any():
            log.warning("The time stamps of %s do not rise, so its frame rate is used.", self._path)
        return TimeAxis(range(len(self))).every(1 / rate) if rate else None

    def _unpack(self, fields: struct.Struct, start: int, what: str = "its header") -> Any:
        return fields.unpack(self._file.read(start, fields.size, what))

    def _read_bitmap(self, start: int, compression: int) -> None:
        columns, rows, bits, packing = self._unpack(_BITMAP, start)
        if compression == _JPEG:
            raise InputError(
                f"{self._path} is a compressed cine, which only the camera's software reads. "
                "Save it from there as Cine Raw, or as TIFF files."
            )
        known = compression <= _BAYER and bits in (8, 10, 12, 16, 24, 48)
        if not known or not (packing in _PACKED_BITS or (packing == 0 and bits % 8 == 0)):
            raise ValueError(f"it has {bits} bits, compression {compression} and packing {packing}")
        if min(rows, columns) < 1:
            raise ValueError(f"it claims frames of {columns}x{rows} pixels")
        shape = require_size(self._path, rows, columns)
        self._is_mosaic = compression == _BAYER and bits < 24
        if bits < 24:
            self._layout = PixelLayout(shape, _PACKED_BITS.get(packing, bits))
        else:
            self._layout = PixelLayout((*shape, 3), bits // 3)
        self._from_top = packing in _PACKED_BITS

    def _read_setup(self, start: int) -> int:
        """Return where the SETUP ends."""
        (length,) = self._unpack(struct.Struct("<H"), start + _SETUP_LENGTH)
        data = self._file.read(start, length, "its header").ljust(1024, b"\0")
        self._setup = {
            name: struct.unpack_from(kind, data, offset)[0]
            for name, (offset, kind) in _SETUP.items()
        }
        self._quarter_turns = self._setup["Rotate"] // 90 % 4
        return int(start + length)

    def _read_stamps(self, start: int, end: int) -> NDArray[np.float64]:
        """Return the seconds from the first frame to each, or nothing if they are not stored."""
        block = struct.Struct("<IH2x")
        while start + block.size <= end:
            size, kind = self._unpack(block, start)
            if kind in _TIME_BLOCKS and size == block.size + 8 * len(self):
                data = self._file.read(start + block.size, 8 * len(self), "its time stamps")
                # The unit is 2^-32 s, and the two lowest bits are flags.
                stamps = (np.frombuffer(data, "<u8") >> 2).astype(np.int64)
                return np.asarray((stamps - stamps[:1]) / 2**30)
            start = start + size if size >= block.size else end
        return np.empty(0)

    def _start(self, index: int) -> int:
        """Return where a frame's pixels start. They follow a note that ends with their size."""
        number, what = struct.Struct("<I"), f"frame {index}"
        (note,) = self._unpack(number, self._offsets[index], what)
        start: int = self._offsets[index] + note
        (size,) = self._unpack(number, start - number.size, what)
        if note < 2 * number.size or size != self._layout.size:
            raise ValueError(f"{what} has {size} bytes, but the header implies {self._layout.size}")
        self._file.require(start, size, what)
        return start

    def _upright(self, values: NDArray[Any]) -> NDArray[Any]:
        down = 1 if self._from_top != bool(self._setup["bFlipV"]) else -1
        return np.rot90(values[::down, :: -1 if self._setup["bFlipH"] else 1], self._quarter_turns)


def _linear_counts() -> NDArray[np.uint16]:
    """Return the 12-bit count for each 10-bit code.

    The camera compresses by the curve of ITU-R BT.709, with black at code 64 and count 64, and
    white at code 1014 and count 4064. Between them this is within 3 counts of the maker's table.
    """
    signal = (np.arange(1024) - 64) / (1014 - 64)
    light = np.where(signal < 0.081, signal / 4.5, ((signal + 0.099) / 1.099) ** (1 / 0.45))
    return np.asarray(np.rint(64 + 4000 * light).clip(0, 4095), np.uint16)


_LINEAR_COUNTS = _linear_counts()
