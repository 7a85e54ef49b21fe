"""How many bytes a file's own header accounts for."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import tifffile
from PIL import Image

TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PILLOW_FORMATS = ("PNG", "BMP", "JPEG", "GIF", "PPM", "WEBP")
_BYTES_PER_PIXEL = {"PPM": 18}
"""The most that a format needs, where that is over 8: here three numbers of 16 bits, as text."""


def stated_size(file: IO[bytes]) -> int | None:
    """Return the most bytes that the pixels can need, or None if no header says.

    Of a file that is not yet whole, only the pages that have begun are counted.
    """
    file.seek(0)
    start = file.read(4)
    file.seek(0)
    try:
        return _tiff_size(file) if start.startswith(TIFF_STARTS) else _picture_size(file)
    except Exception:  # The reader of the format says what is wrong with it.
        return None


def _picture_size(file: IO[bytes]) -> int:
    with any_size_in_pillow():
        image = Image.open(file, formats=PILLOW_FORMATS)
        pixels = image.width * image.height * getattr(image, "n_frames", 1)
    return pixels * _BYTES_PER_PIXEL.get(image.format or "", 8)


def _tiff_size(file: IO[bytes]) -> int | None:
    size = file.seek(0, 2)
    file.seek(0)
    with tiff_faults() as faults:
        tiff = tifffile.TiffFile(file, name="unpacked.tif", is_ome=False)
        pages = sum(page.aspage().nbytes for page in tiff.pages)
        # ImageJ and tifffile may describe a whole stack in its first page.
        description = {**(tiff.imagej_metadata or {}), **(tiff.shaped_metadata or [{}])[0]}
        stack = max(
            description.get("images", 1) * tiff.pages.first.size,
            math.prod(description.get("shape", ())),
        )
        stated = int(max(pages, stack * tiff.pages.first.bitspersample // 8))
    # The later pages may be described after all the pixels.
    return None if any("page offset" in fault for fault in faults) and 2 * stated < size else stated


@contextmanager
def any_size_in_pillow() -> Iterator[None]:
    """Lift Pillow's limit on size, which is under that of the largest cameras."""
    usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = usual


@contextmanager
def tiff_faults() -> Iterator[list[str]]:
    """Collect what tifffile would log."""
    messages: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage().rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield messages
    finally:
        logger.removeFilter(note)
