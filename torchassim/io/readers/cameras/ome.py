"""Which page of an OME-TIFF file shows which series, channel, depth and time."""

import logging
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from torchassim.io.readers.selection import chosen_indices

log = logging.getLogger(__name__)

_PLURALS = {"C": "channels", "series": "series"}


def ome_pages(
    xml: str, path: Path, page_count: int, select: Mapping[str, Any], alone: bool
) -> list[int] | None:
    """Return the chosen pages in order of time, or None if the file does not describe them.

    Unless the file is `alone` in the input, the other files may hold some of the frames, or all.
    """
    root = ElementTree.fromstring(xml)
    identity, series = root.get("UUID"), _described(root, path).findall("{*}Image[{*}Pixels]")
    if not series:
        return None
    names = [image.get("Name") or number for number, image in enumerate(series)]
    sizes = [_sizes(image) for image in series]
    if alone and "series" not in select and all(math.prod(s.values()) == 1 for s in sizes):
        _warn_of_frames(path, "series", len(series))
        return [page for image in series for page, _ in _planes(image, path, identity, page_count)]
    wanted = {key: index for key, index in select.items() if key == "series"}
    number = chosen_indices(str(path), {"series": names}, wanted or {"series": 0})["series"]
    time = _time_dimension(sizes[number], select, alone)
    extra: dict[str, Any] = {"series": names}
    extra |= {axis: range(size) for axis, size in sizes[number].items() if axis != time}
    if "C" in extra:
        extra["C"] = _channel_names(series[number], sizes[number]["C"])
    chosen = chosen_indices(str(path), extra, select)
    if time == "C":
        _warn_of_frames(path, "C", sizes[number]["C"])
    return [
        page
        for page, place in sorted(
            _planes(series[number], path, identity, page_count), key=lambda plane: plane[1][time]
        )
        if all(place[axis] == chosen[axis] % len(extra[axis]) for axis in place if axis != time)
    ]


def _described(root: Element, path: Path) -> Element:
    """Of several files, one may hold the description for all. It must lie beside them."""
    if (reference := root.find("{*}BinaryOnly")) is None:
        return root
    other = path.with_name(Path(reference.get("MetadataFile") or path.name).name)
    if not other.is_file():
        log.warning(
            "%s is described by %s, which is missing. Its pages are taken as frames, though "
            "they may be channels.",
            path,
            other.name,
        )
        return root
    if other.suffix.lower() not in (".tif", ".tiff"):
        return ElementTree.parse(other).getroot()
    return ElementTree.fromstring(tifffile.tiffcomment(other) or "")


def _sizes(image: Element) -> dict[str, int]:
    """Return the number of pages along Z, C and T, with the one that varies fastest first."""
    pixels = image.findall("{*}Pixels")[0]
    order = pixels.get("DimensionOrder", "XYCZT")[2:]
    sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in order}
    channel = pixels.find("{*}Channel")  # Red, green and blue share a page.
    sizes["C"] //= 1 if channel is None else int(channel.get("SamplesPerPixel", 1))
    return sizes


def _channel_names(image: Element, count: int) -> list[Any] | range:
    names = [channel.get("Name") for channel in image.findall("{*}Pixels/{*}Channel")]
    return names if len(names) == count and all(names) else range(count)


def _time_dimension(sizes: Mapping[str, int], select: Mapping[str, Any], alone: bool) -> str:
    """Writers that are not told what a stack is call its frames depths or channels."""
    candidates = [axis for axis in ("ZC" if alone else "Z") if axis not in select]
    return next((axis for axis in ("T", *candidates) if sizes[axis] > 1), "T")


def _warn_of_frames(path: Path, dimension: str, count: int) -> None:
    if count > 1:
        log.warning(
            "%s has no time dimension, so its %d %s are taken as frames.",
            path,
            count,
            _PLURALS[dimension],
        )


def _planes(
    image: Element, path: Path, identity: str | None, page_count: int
) -> Iterator[tuple[int, dict[str, int]]]:
    """Yield each page of a series that this file holds, and its index along each dimension."""
    sizes = _sizes(image)
    shape, total = tuple(sizes.values()), math.prod(sizes.values())
    for block in image.findall("{*}Pixels/{*}TiffData") or [Element("TiffData")]:
        owner = block.find("{*}UUID")
        if owner is not None and not _is_this_file(owner, path, identity):
            continue
        corner = [int(block.get(f"First{axis}", 0)) for axis in sizes]
        first, page = int(np.ravel_multi_index(corner, shape, order="F")), int(block.get("IFD", 0))
        stated = int(block.get("PlaneCount", block.get("NumPlanes", "IFD" in block.attrib)))
        count = min(stated or page_count, total - first)
        if page + count > page_count:
            raise EOFError(f"it holds {page_count} of {page + count} pages")
        for step in range(count):
            place = np.unravel_index(first + step, shape, order="F")
            yield page + step, dict(zip(sizes, map(int, place), strict=True))


def _is_this_file(owner: Element, path: Path, identity: str | None) -> bool:
    """The identifier outlasts a change of the file's name."""
    if identity and owner.text:
        return owner.text.strip() == identity
    return owner.get("FileName", path.name) == path.name.removesuffix(".gz")
