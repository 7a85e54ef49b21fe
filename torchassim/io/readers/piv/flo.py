"""Middlebury's .flo: a tag, the width, the height, then (u, v) row by row."""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchassim.errors import InputError
from torchassim.io.readers.decoding import require_size
from torchassim.io.readers.piv.field import UNKNOWN_SPEED, FieldFile, VectorField
from torchassim.io.readers.text import open_stream

_HEADER = struct.Struct("<4sii")


def read_flo(path: Path) -> NDArray[Any]:
    """Return the shifts (2, y, x) in pixels, with NaN where they are unknown."""
    try:
        with open_stream(path) as file:
            tag, width, height = _HEADER.unpack(file.read(_HEADER.size))
            if tag != b"PIEH" or min(width, height) < 1:
                raise ValueError("it does not start with PIEH and a size")
            require_size(path, height, width)
            if len(data := file.read(8 * height * width + 1)) != 8 * height * width:
                raise ValueError(f"its length is not that of {width}x{height} vectors")
    except InputError:
        raise
    except (OSError, ValueError, EOFError, struct.error, zlib.error) as error:
        raise InputError(f"{path} is not a whole .flo file ({error}). Replace it.") from error
    values = np.frombuffer(data, "<f4").reshape(height, width, 2).transpose(2, 0, 1)
    return np.where((np.abs(values) < UNKNOWN_SPEED).all(0), values, np.nan)


def open_flo(path: Path) -> FieldFile:
    velocity = read_flo(path)
    y, x = (np.arange(float(size)) for size in velocity.shape[1:])
    fluid = np.ones(velocity.shape[1:], bool)
    return FieldFile(lambda _: VectorField(x, y, velocity, fluid, description="Middlebury .flo"))
