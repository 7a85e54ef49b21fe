"""DaVis's buffers, in .im7 and .vc7 files or in a set, through LaVision's lvpyio."""

import math
import re
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchassim.errors import InputError
from torchassim.io.coordinates.quantities import size_in
from torchassim.io.readers.decoding import explained_failure, require_size
from torchassim.io.readers.piv.field import VectorField, on_grid
from torchassim.io.readers.selection import chosen_indices

_KIND = "a DaVis file"
_HEADER = struct.Struct("<8x4i232x")
"""The columns, rows, planes and frames of a buffer."""
_RECORD = struct.Struct("<II")
"""The type and the length of an attribute. Type 0 ends the list, which follows the pixels."""
_FIRST_RECORD = re.compile(rb"\x01\0\0\0[\x04-\xff]\0\0\0[-+.\de]+ [-+.\de]+\0")
"""The slope and the offset of the x axis."""
_MOST_PIXELS_PER_BYTE = 1032
"""Deflate shrinks bytes by no more than this. lvpyio is very slow to fail on a false size."""
_USUAL_TAIL = 2**16
"""In bytes: the attributes are looked for here first."""


def lvpyio(path: Path) -> Any:
    try:
        import lvpyio
    except ImportError as error:
        raise InputError(
            f"{path} is a DaVis file, which needs LaVision's lvpyio ({error}). In torchassim's "
            'folder, run pip install ".[davis]". Or export the file from DaVis as TIFF or text.'
        ) from error
    return lvpyio


def read_buffer(path: Path) -> Any:
    """Return the frames and the attributes of a file."""
    library = lvpyio(path)
    require_whole(path)
    with explained_failure(path, _KIND):
        return _with_frames(library.read_buffer(str(path)))


def _with_frames(buffer: Any) -> Any:
    if not len(buffer):
        raise ValueError("it holds no frame")
    return buffer


def require_whole(path: Path) -> tuple[int, int, int]:
    """Return the frames, rows and columns that a file states, unless it is too large or cut off.

    lvpyio itself fills the rest of a cut-off image without a word.
    """
    with explained_failure(path, _KIND):
        data = np.memmap(path, mode="r").data
        if len(data) <= _HEADER.size or min(sizes := _HEADER.unpack_from(data)) < 1:
            raise ValueError("it has no header")
        columns, rows, planes, frames = sizes
        require_size(path, rows, columns)
        require_size(path, rows * planes * frames // 2, columns)
        if math.prod(sizes) > _MOST_PIXELS_PER_BYTE * len(data):
            raise ValueError("its header states more pixels than it can hold")
        first = _FIRST_RECORD.search(data, max(len(data) - _USUAL_TAIL, 0))
        if first := first or _FIRST_RECORD.search(data):
            is_whole = _ends(data, first.start())
        else:
            names = lvpyio(path).read_buffer(str(path)).attributes
            is_whole = any(not name.startswith(("LoadFile", "_Header")) for name in names)
        if not is_whole:
            raise ValueError("it ends too soon")
    return frames, rows, columns


def _ends(data: memoryview, at: int) -> bool:
    """Return whether the list of attributes that starts here has its last record."""
    while at + _RECORD.size <= len(data):
        kind, length = _RECORD.unpack_from(data, at)
        if kind == 0:
            return True
        at += _RECORD.size + length
    return False


def open_set(path: Path, select: Mapping[str, int]) -> tuple[int, Callable[[int], Any]]:
    """Return the number of buffers in a set, and what reads one."""
    library = lvpyio(path)
    with explained_failure(path, "a DaVis set"):
        buffers = library.read_set(str(path))
        parts = buffers if isinstance(buffers, list) else [buffers]
        titles = {"set": [part.title or n for n, part in enumerate(parts)]}
        own = {key: index for key, index in select.items() if key == "set"}
        buffers = parts[chosen_indices(str(path), titles, own)["set"]]
        if not (count := len(buffers)):
            raise ValueError("its folder holds no recording")

    def read(index: int) -> Any:
        with explained_failure(f"Buffer {index + 1} of {path}", _KIND):
            buffer = _with_frames(buffers[index])
            require_size(path, *buffer[0].shape)
            return buffer

    return count, read


def holds_images(buffer: Any) -> bool:
    return bool(buffer[0].type_id == "ImageFrame")


def unit_of(scale: Any) -> str:
    return str(scale.unit).strip("[] ").lower()


def seconds_in(attribute: Any) -> float | None:
    """Return a time that is text with its unit, or a number of microseconds."""
    if isinstance(attribute, np.ndarray):
        return float(attribute.flat[0]) * 1e-6 if attribute.size else None
    found = re.fullmatch(r"\s*(\d+(?:\.\d*)?(?:e[-+]?\d+)?)\s*(\w*)\s*", str(attribute))
    size = size_in("s", found[2] or "us") if found else 0
    return float(found[1]) * size if found and size else None


def chosen(name: str, extra: Mapping[str, Sequence[Any]], select: Mapping[str, int]) -> list[int]:
    """Return the index along each extra dimension of a buffer. Its set is chosen already."""
    own = {key: index for key, index in select.items() if key != "set"}
    return list(chosen_indices(name, extra, own).values())


def vector_field(buffer: Any, name: str, select: Mapping[str, int]) -> VectorField:
    """Return a buffer's vectors. lvpyio has turned u and v along the axes, wherever they point."""
    if holds_images(buffer):
        raise InputError(f"{name} holds images, not vectors. Move it away, or name it .im7.")
    extra = {"camera": range(len(buffer)), "plane": range(len(buffer[0]))}
    camera, plane = chosen(name, extra, select)
    with explained_failure(name, _KIND):
        frame, scales = buffer[camera], buffer[camera].scales
        vectors = frame.as_masked_array(plane)
    rows, columns = np.indices(vectors.shape).reshape(2, -1) + 0.5  # The windows' centres.
    x = scales.x.offset + scales.x.slope * frame.grid.x * columns
    y = scales.y.offset + scales.y.slope * frame.grid.y * rows
    u, v = (np.ma.filled(vectors[component], math.nan).ravel() for component in "uv")
    return replace(
        on_grid(name, [x, y, u, v], True, True),
        description="DaVis vectors: the enabled ones outside its mask",
        length_unit=unit_of(scales.x),
        speed_unit=unit_of(scales.i),
        time=seconds_in(frame.attributes.get("AcqTimeSeries")),
        is_stereo=frame.is_3c,
    ).without_zeros()
