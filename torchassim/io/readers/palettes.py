"""The indices of images that have a palette."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import GifImagePlugin, Image


def has_palette(image: Image.Image) -> bool:
    """Pillow drops a palette in which each index is its own grey level, or black and white."""
    dropped = image.format in ("GIF", "BMP") and image.mode in ("1", "L")
    return dropped or image.format == "GIF" or image.mode in ("P", "PA")


def indices_of(image: Image.Image) -> NDArray[Any]:
    values = np.asarray(image)
    return (values if values.ndim == 2 else values[..., 0]).astype(np.uint8)


class GifIndices:
    """Pillow gives colours for all frames but the first, unless they share one palette."""

    def __init__(self, content: bytes) -> None:
        with _kept_as_indices():
            self._image = Image.open(io.BytesIO(_without_local_palettes(content)), formats=["GIF"])

    def __getitem__(self, index: int) -> NDArray[Any]:
        with _kept_as_indices():
            self._image.seek(index)
            return indices_of(self._image)


@contextmanager
def _kept_as_indices() -> Iterator[None]:
    usual = GifImagePlugin.LOADING_STRATEGY
    wanted = GifImagePlugin.LoadingStrategy.RGB_AFTER_DIFFERENT_PALETTE_ONLY
    GifImagePlugin.LOADING_STRATEGY = wanted
    try:
        yield
    finally:
        GifImagePlugin.LOADING_STRATEGY = usual


def _without_local_palettes(gif: bytes) -> bytes:
    """Return a GIF file without the colour table that may follow each image descriptor."""
    place = 13 + _table_size(gif[10])
    kept = [gif[:place]]
    while gif[place : place + 1] in (b",", b"!"):
        if gif[place : place + 1] == b",":
            flags = gif[place + 9]
            kept += [gif[place : place + 9], bytes([flags & 0x7F])]
            start = place + 10 + _table_size(flags)
            place = start + 1
        else:
            start, place = place, place + 2
        while gif[place]:  # Each block of data starts with its size.
            place += gif[place] + 1
        place += 1
        kept.append(gif[start:place])
    return b"".join([*kept, b";"])


def _table_size(flags: int) -> int:
    return 3 * 2 ** ((flags & 7) + 1) if flags & 0x80 else 0
