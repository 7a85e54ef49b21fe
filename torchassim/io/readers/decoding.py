"""What all decoders share: grey levels, the limit on size, and the wording of a failure."""

import gzip
import shutil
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

LARGEST_FRAME = 2**28
"""In pixels: 16384x16384."""
_LARGEST_IN_MEMORY = 2**26


def require_size(name: object, rows: int, columns: int) -> tuple[int, int]:
    """Return the shape that a header claims, or refuse it before anything is allocated."""
    if rows * columns > LARGEST_FRAME:
        raise InputError(
            f"{name} claims frames of {columns}x{rows} pixels, and the limit is {LARGEST_FRAME:,} "
            "(16384x16384). If the file is not damaged, cut it into smaller parts."
        )
    return rows, columns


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
            yield file
        return
    with tempfile.SpooledTemporaryFile(_LARGEST_IN_MEMORY) as plain:
        with gzip.open(path) as packed:
            shutil.copyfileobj(packed, plain)
        plain.seek(0)
        yield plain
