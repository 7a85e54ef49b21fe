"""What all decoders share: grey levels, the limit on size, and the wording of a failure."""

import gzip
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.readers.stated_size import TIFF_STARTS, stated_size

LARGEST_FRAME = 2**28
"""In pixels: 16384x16384."""
_LARGEST_IN_MEMORY = 2**26
_ROOM_FOR_METADATA = 2**23
"""In bytes: what any file may hold beside twice the size of its pixels."""
_LARGEST_UNSTATED, _HIGHEST_RATIO = 2**26, 100
"""With no header to go by, a file of more bytes may be only so many times its gzipped size.

Measurements shrink some 2 to 20 times, and padding 1000 times.
"""


def require_size(name: object, rows: int, columns: int) -> tuple[int, int]:
    """Return the shape that a header claims, or refuse it before anything is allocated."""
    if rows * columns > LARGEST_FRAME:
        raise InputError(
            f"{name} claims frames of {columns}x{rows} pixels, and the limit is {LARGEST_FRAME:,} "
            "(16384x16384). If the file is not damaged, cut it into smaller parts."
        )
    return rows, columns


def require_stated_size(name: object, size: int, stated: int) -> None:
    """Refuse a file of `size` bytes, or more, whose header accounts for far fewer."""
    if size > 2 * stated + _ROOM_FOR_METADATA:
        raise InputError(
            f"{name} holds far more than its header states: at least {size:,} bytes, for pixels "
            f"that need at most {stated:,}. It is damaged, or several files were joined: "
            "replace the file, or move it away."
        )


def luminance(colours: NDArray[Any]) -> NDArray[Any]:
    """Return the grey level of RGB or RGBA values (..., 3 or 4), exactly where they are grey.

    Alpha is not looked at.
    """
    red, green, blue = (colours[..., channel].astype(np.float64) for channel in range(3))
    grey: NDArray[Any] = green + 0.299 * (red - green) + 0.114 * (blue - green)
    return grey.astype(np.float64 if _is_wide(colours) else np.float32)


def to_tensor(values: NDArray[Any]) -> Tensor:
    """Return a copy in single precision, or in double where single would lose digits."""
    kind = np.float64 if _is_wide(values) else np.float32
    return torch.from_numpy(np.array(values, dtype=kind, order="C"))


def to_grey(values: NDArray[Any]) -> Tensor:
    """Return an image (y, x), or (y, x, channel) with or without alpha, as grey levels."""
    if values.ndim == 3:
        values = luminance(values) if values.shape[-1] >= 3 else values[..., 0]
    return to_tensor(values)


def _is_wide(values: NDArray[Any]) -> bool:
    return bool(values.dtype.itemsize > (4 if values.dtype.kind == "f" else 2))


@contextmanager
def explained_failure(path: object, kind: str) -> Iterator[None]:
    """Turn any failure of a decoder into a message for the user."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Decoders raise a dozen unrelated types for a damaged file.
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {kind} ({cause}). It may be cut off or damaged: "
            "replace the file, or move it away."
        ) from error


@contextmanager
def unzipped(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, or what a gzipped one holds. A large one is unpacked onto the disk."""
    if path.suffix.lower() != ".gz":
        with path.open("rb") as file:
            # The tags of a TIFF file lead past whatever else it holds, at no cost.
            is_tiff, size = file.read(4).startswith(TIFF_STARTS), path.stat().st_size
            if size > _ROOM_FOR_METADATA and not is_tiff and (stated := stated_size(file)):
                require_stated_size(path, size, stated)
            file.seek(0)
            yield file
        return
    with tempfile.SpooledTemporaryFile(_LARGEST_IN_MEMORY) as plain:
        _unpack(path, plain)
        plain.seek(0)
        yield plain


def _unpack(path: Path, plain: IO[bytes]) -> None:
    """Unpack a gzipped file, and compare it with its header whenever its size has doubled."""
    size, checked = 0, _ROOM_FOR_METADATA // 2 + 2**20
    with path.open("rb") as file, gzip.open(file) as packed:
        while block := packed.read(2**20):
            size += plain.write(block)
            if size >= 2 * checked:
                _require_plausible(path, size, file.tell(), stated_size(plain))
                checked = plain.seek(size)


def _require_plausible(path: Path, size: int, packed_size: int, stated: int | None) -> None:
    if stated is not None:
        require_stated_size(path, size, stated)
    elif size > max(_LARGEST_UNSTATED, _HIGHEST_RATIO * packed_size):
        raise InputError(
            f"{path} holds far more than any header in it states: its first {packed_size:,} bytes "
            f"unpack to {size:,}. If it is not damaged, unpack it yourself and give the result."
        )
