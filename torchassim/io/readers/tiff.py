"""The pages of a TIFF file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from torchassim.io.readers.cameras.ome import ome_pages
from torchassim.io.readers.decoding import require_size
from torchassim.io.readers.selection import chosen_indices
from torchassim.io.readers.stated_size import tiff_faults

_PHOTOMETRIC = tifffile.PHOTOMETRIC
_PLAIN = {_PHOTOMETRIC.MINISBLACK, _PHOTOMETRIC.MINISWHITE, _PHOTOMETRIC.RGB, _PHOTOMETRIC.CFA}


class TiffPages:
    """Thumbnails are left out. `select` picks one series, channel or depth of a stack."""

    def __init__(
        self, file: IO[bytes], path: Path, select: Mapping[str, Any], alone: bool = True
    ) -> None:
        self._file, self._path = file, path
        with _strictly():
            self._tiff = tiff = tifffile.TiffFile(file, name=path.name)
            numbers = [n for n, page in enumerate(tiff.pages) if not page.aspage().is_reduced]
            self._numbers, self._contiguous = numbers or [0], False
            xml = tiff.ome_metadata if tiff.is_ome else None
            if xml and (pages := ome_pages(xml, path, len(tiff.pages), select, alone)) is not None:
                self._numbers = pages
            elif not xml and (tiff.is_imagej or tiff.is_shaped):
                self._follow(tiff.series, select)

    def _follow(self, every: Sequence[Any], select: Mapping[str, Any]) -> None:
        """Series without channels or depths are parts of one sequence, written one by one."""
        series = every[0]
        if len(every) > 1 and len(_sizes(series)) > 1:
            wanted = {key: index for key, index in select.items() if key == "series"}
            choices = {"series": range(len(every))}
            series = every[chosen_indices(str(self._path), choices, wanted)["series"]]
            select = {key: index for key, index in select.items() if key != "series"}
            self._numbers = [page.index for page in series]
        sizes = _sizes(series)
        count = math.prod(sizes.values())
        # ImageJ describes only the first page of a stack that is over 4 GB.
        self._contiguous = len(self._tiff.pages) == 1 and series.is_truncated
        if self._contiguous:
            self._numbers = list(range(count))
        # ImageJ calls the frames of a stack Z unless it is told otherwise.
        time = max(sizes, key=lambda axis: (axis == "T", axis != "C"), default=None)
        extra = {axis: range(size) for axis, size in sizes.items() if axis != time}
        if extra and count == len(self._numbers):
            chosen = chosen_indices(str(self._path), extra, select)
            pages = np.reshape(self._numbers, list(sizes.values()))
            self._numbers = pages[tuple(chosen.get(axis, slice(None)) for axis in sizes)].tolist()

    def __len__(self) -> int:
        return len(self._numbers)

    def inspect(self, index: int) -> tuple[int, int]:
        page, start = self._page(index)
        shape = require_size(self._path, page.imagelength, page.imagewidth)
        require_size(self._path, page.tilelength, page.tilewidth)
        if is_cut_off(page, start):
            raise EOFError(f"it ends within page {self._numbers[index] + 1}")
        return shape

    def read(self, index: int) -> NDArray[Any]:
        page, start = self._page(index)
        if page.photometric not in _PLAIN and page.photometric != _PHOTOMETRIC.PALETTE:
            with Image.open(self._file) as image:
                image.seek(self._numbers[index])
                return np.asarray(image.convert("RGB"))
        return self._brightness(page, self._samples(page, start))

    def indices(self, index: int) -> NDArray[Any] | None:
        page, start = self._page(index)
        if page.photometric != _PHOTOMETRIC.PALETTE:
            return None
        return _palette_indices(self._samples(page, start))

    def _samples(self, page: Any, start: int) -> NDArray[Any]:
        if start:
            kind = self._tiff.byteorder + page.dtype.char
            self._tiff.filehandle.seek(page.dataoffsets[0] + start)
            values = self._tiff.filehandle.read_array(kind, page.size).reshape(page.shape)
        else:
            values = page.asarray()
        return with_samples_last(page, values)

    def _page(self, index: int) -> tuple[Any, int]:
        """Return a page's description, and how far its data lie past those described."""
        number = self._numbers[index]
        page = self._tiff.pages[0 if self._contiguous else number].aspage()
        if page.dtype is None:
            raise ValueError(f"page {number + 1} has samples of an unknown type")
        return page, number * page.nbytes * self._contiguous

    def _brightness(self, page: Any, values: NDArray[Any]) -> NDArray[Any]:
        if page.photometric == _PHOTOMETRIC.PALETTE:
            colours: NDArray[Any] = palette_of(page)[_palette_indices(values)]
            return colours
        # tifffile marks boolean arrays so too, but means True by 1.
        if page.photometric == _PHOTOMETRIC.MINISWHITE and not self._tiff.is_shaped:
            return -values if values.dtype.kind in "fi" else 2**page.bitspersample - 1 - values
        return values


def is_cut_off(page: Any, start: int = 0) -> bool:
    """Return whether the file ends within a page's data, if those lie `start` bytes further on."""
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    return bool(start + max(ends) > page.parent.filehandle.size)


def with_samples_last(page: Any, values: NDArray[Any]) -> NDArray[Any]:
    """Return a page's values as (y, x), or as (y, x, sample) if a pixel has several."""
    return np.moveaxis(values, page.axes.index("S"), -1) if "S" in page.axes else values


def palette_of(page: Any) -> NDArray[Any]:
    """Return its 8-bit colours (index, 3). Writers widen them to 16 bits, by 256 or 257."""
    table: NDArray[Any] = page.colormap.T
    return table >> 8 if table.max() > 255 else table


def _sizes(series: Any) -> dict[str, int]:
    """Return the number of pages along each dimension."""
    return {a: n for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS"}


def _palette_indices(samples: NDArray[Any]) -> NDArray[Any]:
    return (samples if samples.ndim == 2 else samples[..., 0]).astype(np.int32)


@contextmanager
def _strictly() -> Iterator[None]:
    """Raise what tifffile only logs, as when it passes over the pages that are cut off."""
    with tiff_faults() as messages:
        yield
    for message in messages:
        if any(sign in message for sign in ("page offset", "corrupted", "first page")):
            raise EOFError(message)
