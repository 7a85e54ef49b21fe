"""GeoTIFF: its grid, its bands, and what GDAL's and FMI's metadata say of their values."""

import html
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import xarray
from numpy.typing import NDArray

from torchassim.errors import InputError
from torchassim.io.readers.decoding import explained_failure, luminance, require_size, unzipped
from torchassim.io.readers.maps.geotiff_grid import GRID_TAGS, PLACING_TAGS, grid_of_tags
from torchassim.io.readers.maps.raster import (
    FRAMES,
    Coding,
    Layer,
    dry_reflectivity,
    raster_dataset,
)
from torchassim.io.readers.maps.stamps import dates_of
from torchassim.io.readers.stated_size import tiff_faults
from torchassim.io.readers.tiff import is_cut_off, palette_of, with_samples_last
from torchassim.io.recording import ReaderOptions

log = logging.getLogger(__name__)

_DATE_TIME, _METADATA, _NO_DATA = 306, 42112, 42113
_OWN_TAGS = (*PLACING_TAGS, _METADATA, _NO_DATA)
_READ_TAGS = (*GRID_TAGS, _DATE_TIME, _METADATA, _NO_DATA)
_ITEM = re.compile(r"<Item\s([^<>]*)>([^<]*)</Item>")
_TIME_ITEM = re.compile(r"(observation|valid|acquisition)[ _]?(date)?[ _]?time|time|datetime")
_DAMAGE = re.compile(r"offset|corrupted|first page|segments")
_COLOURS = (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
_ALPHAS = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)


@dataclass(frozen=True, eq=False)
class _Header:
    grid: xarray.Dataset
    shape: tuple[int, int]
    layers: Sequence[Layer]
    """Its bands, or its pages if it has several."""
    is_stack: bool
    stated_time: str
    """In its metadata, or nothing."""
    written: str
    """TIFF's own date, which may only be when the file was made."""


def is_geotiff(path: Path) -> bool:
    with suppress(InputError), _opened(path) as tiff:
        return any(code in tiff.pages.first.tags for code in _OWN_TAGS)
    return False


def geotiff_datasets(files: Sequence[Path], options: ReaderOptions) -> dict[str, xarray.Dataset]:
    """Return each file by its name. The bands of a single file are frames if `times` is given."""
    headers = [_header(file, options.missing_index) for file in files]
    first, is_single = headers[0], len(files) == 1 and not options.select
    has_bands = len(first.layers) > 1 and not first.is_stack and first.layers[0].date is None
    if is_single and has_bands and options.timed:
        raise InputError(
            f"{files[0]} holds {len(first.layers)} bands without dates. If they are frames, add "
            "times=even. If not, give a file for each time, and add +select.band=INDEX."
        )
    dates = _dates_of_files(files, headers) if options.timed else None
    return {
        str(file): raster_dataset(
            header.grid,
            header.shape,
            header.layers,
            dates[number] if dates else None,
            FRAMES if header.is_stack or is_single else "band",
        )
        for number, (file, header) in enumerate(zip(files, headers, strict=True))
    }


def _header(path: Path, missing_index: Sequence[int]) -> _Header:
    with _opened(path) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        images = [n for n, page in enumerate(pages) if not (page.is_reduced or page.is_mask)]
        first = pages[images[0]]
        shape = first.imagelength, first.imagewidth
        for number in images:
            _require_whole(pages[number], shape, path)
        tags = {code: first.tags[code].value for code in _READ_TAGS if code in first.tags}
        masks = [n for n, page in enumerate(pages) if page.is_mask and page.shape == shape]
        bands = _bands(first, tags, tuple(missing_index))
        if len(images) > 1 and len(bands) > 1:
            raise InputError(f"{path} has several pages of several bands. Save each page alone.")
        layers = [
            Layer(
                "values", partial(_read, path.absolute(), page, band, masks[:1]), band.description
            )
            for page in images
            for band in bands
        ]
        if len(bands) > 1 and (dates := dates_of([band.description for band in bands])):
            layers = [replace(layer, date=date) for layer, date in zip(layers, dates, strict=True)]
        items = _items(tags, 0)
        stated = next((items[name] for name in items if _TIME_ITEM.fullmatch(name)), "")
        grid, written = grid_of_tags(shape, tags, path), str(tags.get(_DATE_TIME, ""))
        return _Header(grid, shape, layers, len(images) > 1, stated, written)


def _dates_of_files(files: Sequence[Path], headers: Sequence[_Header]) -> list[datetime] | None:
    """Return the times in the files' metadata, or else in their names, or else TIFF's own.

    That tag mostly tells when a file was written, so it counts only if it is on whole minutes.
    """
    sources = {
        "their metadata": [header.stated_time for header in headers],
        "their names": [file.name for file in files],
        "their DateTime tags": [h.written * h.written.endswith(":00") for h in headers],
    }
    for source, texts in sources.items():
        if len(files) > 1 and (dates := dates_of(texts)):
            log.info("The files' times are from %s: %s to %s.", source, min(dates), max(dates))
            return dates
    return None


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    with (
        explained_failure(path, "GeoTIFF"),
        unzipped(path) as file,
        tiff_faults() as faults,
        tifffile.TiffFile(file, name=path.name) as tiff,
    ):
        yield tiff
        # tifffile only logs a fault, and passes over the pages or the tags that are cut off.
        for fault in filter(_DAMAGE.search, faults):
            raise EOFError(fault)


def _require_whole(page: Any, shape: tuple[int, int], path: Path) -> None:
    rows, columns = require_size(path, page.imagelength, page.imagewidth)
    require_size(path, rows, columns * page.imagedepth * max(page.samplesperpixel // 4, 1))
    require_size(path, page.tilelength, page.tilewidth)
    if (rows, columns) != shape or page.dtype is None or page.dtype.kind not in "biuf":
        raise ValueError("its pages are not all images of real numbers, of one size")
    if is_cut_off(page):
        raise EOFError("it ends within its image")


@dataclass(frozen=True, eq=False)
class _Band:
    samples: int | slice
    """One, or those of a colour."""
    coding: Coding
    description: str = ""
    alpha: int | None = None
    palette: NDArray[Any] | None = None


def _bands(page: Any, tags: Mapping[int, Any], missing_index: tuple[int, ...]) -> list[_Band]:
    """A picture is one band of brightness, unless its palette's indices have a scale."""
    extra = page.samplesperpixel - len(page.extrasamples)
    alpha = next((extra + n for n, kind in enumerate(page.extrasamples) if kind in _ALPHAS), None)
    coding = _coding(tags, 0)
    if page.photometric in _COLOURS:
        return [_Band(slice(3), coding, alpha=alpha)]
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        is_scaled = (coding.gain, coding.offset) != (1, 0)
        palette = None if is_scaled else luminance(palette_of(page))
        coding = replace(coding, no_data=(*coding.no_data, *missing_index))
        return [_Band(0, coding, alpha=alpha, palette=palette)]
    if missing_index:
        raise InputError(
            f"missing_index: {page.parent.filename} has no palette. Use missing=VALUE."
        )
    samples = [n for n in range(page.samplesperpixel) if n != alpha]
    return [
        _Band(n, _coding(tags, n), _items(tags, n).get("description", ""), alpha) for n in samples
    ]


def _read(path: Path, page: int, band: _Band, masks: Sequence[int]) -> NDArray[Any]:
    with _opened(path) as tiff:
        own = tiff.pages[page].aspage()
        stored = with_samples_last(own, own.asarray())
        if "S" not in own.axes:
            stored = stored[..., None]
        values = band.coding.decode(stored[..., band.samples])
        if values.ndim == 3:  # A colour is missing only if all of its parts are.
            unseen = np.isnan(values).all(-1)
            values = np.where(unseen, np.nan, luminance(stored[..., band.samples]))
        elif band.palette is not None:
            values = np.where(np.isnan(values), np.nan, band.palette[stored[..., 0] + 0])
        if band.alpha is not None:
            values[stored[..., band.alpha] == 0] = np.nan
        for mask in masks:
            values[tiff.pages[mask].asarray() == 0] = np.nan
        return values


def _items(tags: Mapping[int, Any], sample: int) -> dict[str, str]:
    """Return the metadata of the file and of one band, by their names in lower case."""
    items = {}
    for described, value in _ITEM.findall(str(tags.get(_METADATA, ""))):
        found = dict(re.findall(r"(\w+)\s*=\s*[\"']([^\"']*)", described))
        if found.get("sample", str(sample)) == str(sample):
            name = found.get("name", "").lower()
            items[name] = html.unescape(value).strip()
            items |= {"unittype": found["unit"]} if name == "quantity" and "unit" in found else {}
    return items


def _coding(tags: Mapping[int, Any], sample: int) -> Coding:
    """GDAL has SCALE and OFFSET. FMI has Gain, Offset, Nodata and Undetect, as in ODIM."""
    items = _items(tags, sample)
    gain = _number(items.get("scale"), items.get("gain"))
    gain, offset = 1.0 if gain is None else gain, _number(items.get("offset")) or 0.0
    marks = (_number(mark) for mark in (tags.get(_NO_DATA), items.get("nodata")))
    no_data = tuple(mark for mark in marks if mark is not None)
    if (no_echo := _number(items.get("undetect"))) is None:
        return Coding(gain, offset, no_data)
    unit, coded = items.get("unittype", "").lower(), gain * no_echo + offset
    dry = dry_reflectivity(coded) if unit == "dbz" or (not unit and offset < 0) else 0.0
    return Coding(gain, offset, no_data, no_echo, np.nan if unit in ("m/s", "db", "deg") else dry)


def _number(*texts: Any) -> float | None:
    for text in texts:
        with suppress(TypeError, ValueError):
            return float(str(text).replace(",", "."))
    return None
