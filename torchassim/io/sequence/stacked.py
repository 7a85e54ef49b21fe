"""Double frames that a camera stores as one image, with frame A above frame B."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from torch import Tensor

from torchassim.errors import InputError, require
from torchassim.io.recording import Images, OpenedRecording
from torchassim.io.sequence.shifts import Array, as_numbers, correlation, detail, windows_of

STACKED = "stacked"
_SIDE, _MOST_WINDOWS, _LEAST_SIDE = 64, 48, 16
"""Windows have so many pixels a side, and at most so many are compared. A half that is smaller than
the last value, in pixels, is not tried."""
_CLEARLY, _LEAST_SHARE = 1.6, 0.25
"""The halves match if, in this share of the windows, the peak is so many times that of chance."""


class _Halves:
    """The top and the bottom half of each image in turn. An image is decoded once for both."""

    def __init__(self, whole: Images, name: str) -> None:
        self._whole, self._name = whole, name
        self._image = lru_cache(1)(whole.__getitem__)

    def __len__(self) -> int:
        return 2 * len(self._whole)

    def __getitem__(self, index: int) -> Tensor:
        return self._image(index // 2).chunk(2)[index % 2]

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        rows, columns = self._whole.check(sorted({index // 2 for index in indices}))
        if rows % 2:
            raise InputError(
                f"pairs=stacked needs an even number of rows, but {self._name} has {rows}. "
                "Crop away any row that is part of neither frame."
            )
        return rows // 2, columns


def unstacked(recording: OpenedRecording) -> OpenedRecording:
    """Return the halves as pairs. The input's own times are put aside: none lies within a pair."""
    plain = recording.vectors is None and recording.spatial_axes is None
    expected = f"left out, as {recording.name} holds a map or velocities, not a camera's images"
    require(plain, "pairs", STACKED, expected)
    return OpenedRecording(
        recording.name,
        _Halves(recording.images, recording.name),
        lambda index: f"the {('top', 'bottom')[index % 2]} half of {recording.label(index // 2)}",
        pixel_size=recording.pixel_size,
        paired=True,
    )


def stacked_hint(recording: OpenedRecording, indices: Sequence[int]) -> str:
    """Return a sentence that names pairs=stacked if all these images look so, or else nothing."""
    plain = recording.vectors is None and recording.spatial_axes is None and not recording.paired
    if not plain or not all(_halves_match(as_numbers(recording.images[n])) for n in indices):
        return ""
    return (
        f"The bottom half of {recording.label(indices[0])} looks like its top half. "
        "If each image holds frame A above frame B, add pairs=stacked."
    )


def _halves_match(image: Array) -> bool:
    """Chance is the match with mirrored windows, which stripes and lattices reach too."""
    if len(image) % 2 or min(len(image) // 2, image.shape[1]) < _LEAST_SIDE:
        return False
    windows = windows_of((len(image) // 2, image.shape[1]), _SIDE)
    windows = windows[:: -(-len(windows) // _MOST_WINDOWS)]
    top, bottom = (detail(half, windows) for half in np.split(image, 2))
    match, *chance = (
        correlation(top, other).max((1, 2))
        for other in (bottom, bottom[:, ::-1], bottom[:, ::-1, ::-1])
    )
    return bool(np.mean(match > _CLEARLY * np.maximum(*chance)) >= _LEAST_SHARE)
