"""Image files as grey levels, at their full depth."""

import gzip
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.listing import split_name

_TIFF = {".tif", ".tiff"}
SUFFIXES = {".png", ".bmp", ".jpg", ".jpeg", ".gif", ".pgm", ".ppm", ".pbm", *_TIFF}
_GREY_OR_RGB: set[int] = {tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB}
_LUMA = np.array([0.299, 0.587, 0.114])


def luminance(colours: NDArray[Any]) -> NDArray[Any]:
    """Return the grey level of RGB or RGBA values (..., 3 or 4). Alpha is not looked at."""
    grey: NDArray[Any] = colours[..., :3] @ _LUMA
    return grey


def to_tensor(values: NDArray[Any]) -> Tensor:
    """Return a copy in single precision, or in double where single would lose digits."""
    wide = values.dtype.itemsize > (4 if values.dtype.kind == "f" else 2)
    return torch.from_numpy(np.array(values, dtype=np.float64 if wide else np.float32, order="C"))


def pixels_of(image: Image.Image) -> NDArray[Any]:
    """Return grey levels, or RGBA. A palette's indices are not its brightness."""
    plain = image.mode in ("1", "L", "I", "F") or image.mode.startswith("I;")
    return np.asarray(image if plain else image.convert("RGBA"))


@contextmanager
def _opened(path: Path) -> Iterator[Path | io.BytesIO]:
    """Give what a decoder can open, and word any failure of it for the user."""
    try:
        zipped = path.suffix.lower() == ".gz"
        yield io.BytesIO(gzip.decompress(path.read_bytes())) if zipped else path
    except Exception as error:  # Decoders raise a dozen unrelated types for a damaged file.
        raise InputError(
            f"{path} cannot be read as an image ({error}). Replace the file, or move it away."
        ) from error


def count_pages(path: Path) -> int:
    suffix = split_name(path)[1]
    if suffix not in {".gif", *_TIFF}:
        return 1
    with _opened(path) as file:
        if suffix == ".gif":
            with Image.open(file) as image:
                return int(getattr(image, "n_frames", 1))
        with tifffile.TiffFile(file) as tiff:
            # A file may end with a thumbnail of itself.
            return max(1, sum(not page.aspage().is_reduced for page in tiff.pages))


def read_image(path: Path, page: int = 0) -> Tensor:
    """Return the grey levels (y, x) of one page of a file, with rows as they are stored."""
    with _opened(path) as file:
        values = _plain_tiff(file, page) if split_name(path)[1] in _TIFF else None
        if values is None:
            with Image.open(file) as image:
                image.seek(page)
                values = pixels_of(image)
        return to_tensor(luminance(values) if values.ndim == 3 else values)


def _plain_tiff(file: Path | io.BytesIO, index: int) -> NDArray[Any] | None:
    """Read grey or RGB of any depth, or return None for palettes and codecs that Pillow has."""
    with tifffile.TiffFile(file) as tiff:
        page = tiff.pages[index].aspage()
        direct = page.photometric in _GREY_OR_RGB
        if not direct or page.compression not in tifffile.TIFF.DECOMPRESSORS:
            return None
        try:
            values = page.asarray()
        except (NotImplementedError, ImportError):
            return None
        if "S" not in page.axes:
            return values
        values = np.moveaxis(values, page.axes.index("S"), -1)
        return values if values.shape[-1] >= 3 else values[..., 0]


class ImageFiles:
    """The pages of some files, decoded when they are asked for."""

    def __init__(self, files: Sequence[Path]) -> None:
        self.pages = [(file, page) for file in files for page in range(count_pages(file))]

    def __len__(self) -> int:
        return len(self.pages)

    def __getitem__(self, index: int) -> Tensor:
        return read_image(*self.pages[index])

    def check(self, indices: range) -> None:
        """Decode these frames once, so that a bad one stops the run before it starts."""
        first = None
        for index in indices:
            height, width = self[index].shape
            first = first or (width, height)
            if (width, height) != first:
                raise InputError(
                    f"{self.pages[index][0]} is {width}x{height} pixels, but "
                    f"{self.pages[indices[0]][0]} is {first[0]}x{first[1]}. "
                    "Frames must have one size: crop them alike, or move the odd one away."
                )
