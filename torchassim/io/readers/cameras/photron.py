"""Photron recordings: bare frames in a .mraw file, described by a .cih or .cihx beside it."""

import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.coordinates.time import TimeAxis
from torchassim.io.readers.cameras.sensor import BinaryFile, PixelLayout, mosaic_brightness
from torchassim.io.readers.decoding import explained_failure, require_size, to_grey, unzipped
from torchassim.io.readers.files import split_name

log = logging.getLogger(__name__)

SUFFIXES = {".mraw"}
HEADER_SUFFIXES = {".cih", ".cihx"}
_KIND, _HEADER_KIND = "a Photron recording", "a Photron header"
_LONGEST_HEADER = 2**24
"""In bytes. Only so much is read: notes on each frame may follow the description."""
_XML_PATHS = {
    "Record Rate(fps)": "recordInfo/recordRate",
    "Total Frame": "frameInfo/totalFrame",
    "Original Total Frame": "frameInfo/recordedFrame",
    "Save Step": "frameInfo/skipFrame",
    "Image Width": "imageDataInfo/resolution/width",
    "Image Height": "imageDataInfo/resolution/height",
    "Color Type": "imageDataInfo/colorInfo/type",
    "Color Bit": "imageDataInfo/colorInfo/bit",
    "EffectiveBit Depth": "imageDataInfo/effectiveBit/depth",
    "EffectiveBit Side": "imageDataInfo/effectiveBit/side",
    "File Format": "imageFileInfo/fileFormat",
}
"""Where a .cihx file keeps each key of a .cih file."""


class Header:
    """The camera information header, which may also describe image files or a video."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with explained_failure(path, _HEADER_KIND), unzipped(path) as file:
            text = file.read(_LONGEST_HEADER).decode("latin-1")
            self._values = _xml_values(text) if "<cih>" in text else _line_values(text)

    @classmethod
    def beside(cls, path: Path) -> "Header | None":
        found = namesakes(path, HEADER_SUFFIXES)
        return cls(found[-1]) if found else None

    def text(self, key: str) -> str:
        return self._values.get(key, "").lower()

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and not self.text(key):
            return default
        with explained_failure(self.path, _HEADER_KIND):
            if not self.text(key):
                raise ValueError(f"it gives no {key}")
            digits = self.text(key).replace(",", ".")
            if not re.fullmatch(r"\d{1,15}(\.\d{0,15})?(e[-+]?\d\d?)?", digits):
                raise ValueError(f"its {key} is {digits[:20]!r}")
        return float(digits)

    def time_axis(self, count: int) -> TimeAxis | None:
        """Return the times of the saved frames, which may be every n-th of those recorded."""
        rate, step = self.number("Record Rate(fps)", 0), self.number("Save Step", 1) or 1
        recorded = self.number("Original Total Frame", 0) or math.inf
        if step > 1 and (count - 1) * step >= recorded:
            log.warning(
                "%s says that one frame in %g was saved, but %d such frames do not fit in the %g "
                "recorded. They are taken as consecutive. If they are not, give dt.",
                self.path,
                step,
                count,
                recorded,
            )
            step = 1
        return TimeAxis(range(count)).every(step / rate) if rate else None


def namesakes(path: Path, suffixes: set[str]) -> list[Path]:
    """Return the files beside this one that differ from it only in having such a suffix."""
    wanted = {(split_name(path)[0], suffix) for suffix in suffixes}
    try:
        return sorted(file for file in path.parent.iterdir() if split_name(file) in wanted)
    except OSError:  # A folder may let its files be read, but not be listed.
        return [file for file in map(path.with_suffix, sorted(suffixes)) if file.is_file()]


def _xml_values(text: str) -> dict[str, str]:
    """The XML lies between binary parts, and its comments may be in any encoding."""
    start, end = text.index("<cih>"), text.rfind("</cih>")
    if end < start:
        raise EOFError("its description has no end")
    root = ElementTree.fromstring(re.sub(r"[^ -~]", " ", text[start:end]) + "</cih>")
    return {key: root.findtext(path, "").strip() for key, path in _XML_PATHS.items()}


def _line_values(text: str) -> dict[str, str]:
    """Of two lines with one key the first counts, as a comment may hold anything."""
    lines = (line.partition(":") for line in text.removeprefix("ï»¿").splitlines()[::-1])
    values = {key.strip(): value.strip() for key, _, value in lines}
    if not values.keys() & _XML_PATHS:
        raise ValueError("it describes no recording")
    return values


class Mraw:
    """Frames in the sensor's counts, from the top row down."""

    def __init__(self, path: Path, header: Header) -> None:
        self._path, self._header = path, header
        self._count, self._layout = int(header.number("Total Frame")), _layout_of(header)
        self._is_mosaic = len(self._layout.shape) == 2 and "bayer" in header.text("Color Type")
        bits = self._layout.bits
        depth = int(header.number("EffectiveBit Depth", bits))
        self._depth = depth if 0 < depth < bits else bits
        with explained_failure(path, _KIND):
            self._file = BinaryFile(path)
        self._require_stated_count()

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Tensor:
        size = self._layout.size
        with explained_failure(self._path, _KIND):
            values = self._layout.decode(self._file.read(index * size, size, f"frame {index}"))
        if self._header.text("EffectiveBit Side") == "higher":
            values = values / np.float32(2 ** (self._layout.bits - self._depth))
        return to_grey(mosaic_brightness(values) if self._is_mosaic else values)

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        return self._layout.shape[0], self._layout.shape[1]

    def __str__(self) -> str:
        colour = "Bayer" if self._is_mosaic else "colour" if self._layout.shape[2:] else "grey"
        return f"{_KIND} that {self._header.path.name} describes, {colour}, {self._depth} bits"

    def _require_stated_count(self) -> None:
        """The frames have no marks, so only their total size shows a header that is not theirs."""
        held = self._file.size / self._layout.size
        if int(held) != self._count:
            cause = "It is cut off" if held < self._count else "It holds more than is stated"
            raise InputError(
                f"{self._path} has the size of {held:.6g} frames, but {self._header.path.name} "
                f"states {self._count}. {cause}, or that is the header of another recording: "
                "copy both files again."
            )


def _layout_of(header: Header) -> PixelLayout:
    rows, columns, bits = (
        int(header.number(key)) for key in ("Image Height", "Image Width", "Color Bit")
    )
    shape = require_size(header.path, rows, columns)
    if min(shape) < 1 or bits not in (8, 10, 12, 16, 24, 30, 36, 48):
        raise InputError(
            f"{header.path} claims frames of {columns}x{rows} pixels with {bits} bits, which "
            "cannot be read. Save the recording again, with 8, 12 or 16 bits or as TIFF files."
        )
    return PixelLayout(shape, bits) if bits <= 16 else PixelLayout((*shape, 3), bits // 3)
