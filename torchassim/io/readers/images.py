"""Image files as grey levels, at their full depth."""

import io
import re
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Protocol

import imagecodecs
import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.readers.arrays import as_array, is_image, load_npy, pixels_of
from torchassim.io.readers.decoding import explained_failure, require_size, to_grey, unzipped
from torchassim.io.readers.files import split_name
from torchassim.io.readers.palettes import GifIndices, has_palette, indices_of
from torchassim.io.readers.stated_size import PILLOW_FORMATS, TIFF_STARTS, any_size_in_pillow
from torchassim.io.readers.tiff import TiffPages

TIFF_SUFFIXES = {".tif", ".tiff"}
_PAGED = {".gif", ".png", *TIFF_SUFFIXES}
SUFFIXES = {".bmp", ".jpg", ".jpeg", ".pgm", ".ppm", ".pbm", ".pnm", *_PAGED}
_PNM_HEADER = re.compile(rb"P([56])" + 3 * rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" + rb"\s")


class _Pages(Protocol):
    def __len__(self) -> int: ...

    def inspect(self, index: int) -> tuple[int, int]:
        """Return a page's (rows, columns). Raise if it is not whole, if possible undecoded."""

    def read(self, index: int) -> NDArray[Any]:
        """Return its brightness (y, x) or colours (y, x, channel), with rows as they are stored."""

    def indices(self, index: int) -> NDArray[Any] | None:
        """Return its indices (y, x) into its palette, or None if it has none."""


class _OneArray:
    """A page that needs no decoding."""

    def __init__(self, values: Any) -> None:
        self._values = values

    def __len__(self) -> int:
        return 1

    def inspect(self, index: int) -> tuple[int, int]:
        return self._values.shape[0], self._values.shape[1]

    def read(self, index: int) -> NDArray[Any]:
        return np.asarray(self._values)

    def indices(self, index: int) -> None:
        return None


class _PillowPages:
    def __init__(self, file: IO[bytes], path: Path) -> None:
        self._file = file
        with any_size_in_pillow():
            self._image = Image.open(file, formats=PILLOW_FORMATS)
        self._shape = require_size(path, self._image.height, self._image.width)
        animated = self._image.format in ("GIF", "PNG")
        self._count = getattr(self._image, "n_frames", 1) if animated else 1

    def __len__(self) -> int:
        return self._count

    def inspect(self, index: int) -> tuple[int, int]:
        kind = self._image.format
        if kind == "PNG" and self._count == 1:
            with any_size_in_pillow():
                Image.open(io.BytesIO(self._bytes()), formats=PILLOW_FORMATS).verify()
        elif kind != "JPEG" or not self._bytes().endswith(b"\xff\xd9"):
            self.read(index)
        if kind == "GIF" and index == self._count - 1 and b";" not in self._bytes()[-8:]:
            raise EOFError("it has no end mark")
        return self._shape

    def read(self, index: int) -> NDArray[Any]:
        image = self._image
        if image.format == "PNG" and image.mode in ("RGB", "RGBA") and self._count == 1:
            return imagecodecs.png_decode(self._bytes())  # Pillow would keep 8 of 16 bits.
        with any_size_in_pillow():
            image.seek(index)
            return pixels_of(image)

    def indices(self, index: int) -> NDArray[Any] | None:
        if not has_palette(self._image):
            return None
        with any_size_in_pillow():
            if self._image.format == "GIF" and self._count > 1:
                return self._gif_indices[index]
            self._image.seek(index)
            return indices_of(self._image)

    @cached_property
    def _gif_indices(self) -> GifIndices:
        return GifIndices(self._bytes())

    def _bytes(self) -> bytes:
        place = self._file.tell()
        self._file.seek(0)
        content = self._file.read()
        self._file.seek(place)
        return content


def _pages_of(file: IO[bytes], path: Path, select: Mapping[str, Any], alone: bool) -> _Pages:
    """Choose the decoder by a file's content, whatever its suffix says."""
    start = file.read(2**16)
    file.seek(0)
    if start.startswith(TIFF_STARTS):
        return TiffPages(file, path, select, alone)
    if start.startswith(b"\x93NUMPY"):
        values = as_array(load_npy(path), str(path))
        if not is_image(values.shape):
            raise InputError(
                f"{path} has shape {values.shape}. Give one image (y, x) in each file."
            )
        return _OneArray(values)
    if header := _PNM_HEADER.match(start):
        # Pillow would stretch 12 bits to 16, slowly, and cut colour to 8.
        kind, columns, rows, white = map(int, header.groups())
        shape = (*require_size(path, rows, columns), 1 if kind == 5 else 3)
        file.seek(header.end())
        sample = np.dtype("u1" if white < 256 else ">u2")
        size = sample.itemsize * rows * columns * shape[2]
        if len(data := file.read(size)) < size:
            raise EOFError(f"it holds {len(data)} of {size} bytes")
        return _OneArray(np.frombuffer(data, sample).reshape(shape))
    if not start:
        raise EOFError("it is empty")
    try:
        return _PillowPages(file, path)
    except Image.UnidentifiedImageError:
        raise ValueError("it does not start as any known kind does") from None


class ImageFiles:
    """The pages of some files, decoded when they are asked for. One file is open at a time."""

    def __init__(
        self,
        files: Sequence[Path],
        select: Mapping[str, Any] | None = None,
        missing_index: Sequence[int] = (),
    ) -> None:
        self._select, self._closer = select or {}, ExitStack()
        self._missing_index, self._alone = list(missing_index), len(files) == 1
        self._current: tuple[Path, _Pages] | None = None
        weakref.finalize(self, self._closer.close)
        self.pages = [(file, page) for file in files for page in range(self._count(file))]

    def __len__(self) -> int:
        return len(self.pages)

    def __getitem__(self, index: int) -> Tensor:
        file, page = self.pages[index]
        with self._opened(file, self._ends_file(index)) as pages:
            image = to_grey(pages.read(page))
            if self._missing_index:
                image[torch.from_numpy(self._unseen(pages, file, page))] = torch.nan
            return image

    def indices(self, index: int) -> Tensor | None:
        """Return a frame's indices (y, x) into its palette, or None if it has none."""
        file, page = self.pages[index]
        with self._opened(file, self._ends_file(index)) as pages:
            found = pages.indices(page)
        return None if found is None else torch.from_numpy(found.astype(np.int64))

    def _unseen(self, pages: _Pages, file: Path, page: int) -> NDArray[np.bool_]:
        if (found := pages.indices(page)) is None:
            raise InputError(
                f"missing_index: {file} has no palette. To mark a grey level as not seen, give "
                f"missing={self._missing_index} instead."
            )
        return np.isin(found, self._missing_index)

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        """Return the shape of these frames. A bad one stops the run before it starts."""
        first = None
        for index in indices:
            file, page = self.pages[index]
            with self._opened(file, self._ends_file(index)) as pages:
                shape = pages.inspect(page)
                if self._missing_index and page == 0:
                    self._unseen(pages, file, page)
            first = first or shape
            if shape != first:
                raise InputError(
                    f"{file} is {shape[1]}x{shape[0]} pixels, but {self.pages[indices[0]][0]} is "
                    f"{first[1]}x{first[0]}. "
                    "Frames must have one size: crop them alike, or move the odd one away."
                )
        return first or (0, 0)

    def _ends_file(self, index: int) -> bool:
        return index + 1 == len(self) or self.pages[index + 1][1] == 0

    def _count(self, file: Path) -> int:
        if split_name(file)[1] not in _PAGED:
            return 1
        with self._opened(file, done=not self._alone) as pages:
            return len(pages)

    @contextmanager
    def _opened(self, path: Path, done: bool) -> Iterator[_Pages]:
        """Give a file's pages, and keep it open for the next unless it is `done` with."""
        with explained_failure(path, "an image"):
            if self._current is None or self._current[0] != path:
                self._close()
                file = self._closer.enter_context(unzipped(path))
                self._current = path, _pages_of(file, path, self._select, self._alone)
            yield self._current[1]
        if done:
            self._close()

    def _close(self) -> None:
        self._current = None
        self._closer.close()
