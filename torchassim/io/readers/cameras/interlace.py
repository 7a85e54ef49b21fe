"""Interlaced video, in which the even and the odd lines of a frame show different instants."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassim.io.coordinates.time import TimeAxis
from torchassim.io.readers.video import Video

log = logging.getLogger(__name__)

_HALF_WAY = np.array([3, -25, 150, 150, -25, 3], np.float32) / 256
"""The weights of six lines for the line midway between them: Lagrange's, of degree 5."""
_CLEAR, _CLEAR_UNFLAGGED = 0.05, 0.3
"""By what share of the smaller two mismatches must differ to tell of motion and not of noise."""
_PLACES = 4
"""At so many places, the fields of a video that is flagged as interlaced are compared."""
_NEAR_START = 50
"""In frames: how far those places reach in a video that must be decoded from its start."""


def field_of(frame: NDArray[Any], parity: int) -> NDArray[Any]:
    """Return the even (0) or odd (1) lines in their own places, with the others interpolated."""
    lines, reach = frame[parity::2], len(_HALF_WAY) // 2
    padded = np.pad(lines, ((reach, reach), (0, 0)), mode="edge")
    absent, first = len(frame) - len(lines), 1 - parity
    whole = frame.copy()
    whole[1 - parity :: 2] = sum(
        weight * padded[first + tap : first + tap + absent] for tap, weight in enumerate(_HALF_WAY)
    )
    return whole


class Fields:
    """Each field as an image of the frame's size, so that both kinds lie on the same pixels."""

    def __init__(self, video: Video, first: int) -> None:
        self._video, self._first = video, first
        self._latest: tuple[int, Tensor] | None = None

    def __len__(self) -> int:
        return 2 * len(self._video)

    def __getitem__(self, index: int) -> Tensor:
        number, second = divmod(index, 2)
        if self._latest is None or self._latest[0] != number:
            self._latest = number, self._video.stored(number)
        field = field_of(self._latest[1].numpy(), self._first ^ second)
        return self._video.upright(torch.from_numpy(field))

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        return self._video.check([index // 2 for index in indices])

    @staticmethod
    def label(index: int) -> str:
        return f"the {('first', 'second')[index % 2]} field of frame {index // 2}"

    @staticmethod
    def time_axis(frames: TimeAxis) -> TimeAxis:
        """Return the fields' times, still counted in frames."""
        half = min(1, *(b - a for a, b in pairwise(frames.times))) / 2
        axis = replace(frames, times=[t + later for t in frames.times for later in (0.0, half)])
        return axis if frames.seconds is None else axis.every(frames.seconds)


@dataclass(frozen=True)
class _Mismatches:
    """Mean square differences between an even and an odd field, of two consecutive frames.

    The fields of each pair are 0, 1 and 1 frame apart in progressive video. With the even lines
    first they are 1/2, 1/2 and 3/2 apart, and with the odd lines first 1/2, 3/2 and 1/2.
    """

    within_frame: float
    odd_to_even: float
    even_to_odd: float
    combed: bool
    """Whether neighbouring lines differ more than lines that are two apart."""

    @classmethod
    def of(cls, video: Video, starts: Sequence[int]) -> "_Mismatches":
        sums = np.zeros(5)
        for start in starts:
            a, b = (video.stored(index).numpy() for index in (start, start + 1))
            if a.shape == b.shape:
                (even, odd), (next_even, next_odd) = (
                    [field_of(f, 0), field_of(f, 1)] for f in (a, b)
                )
                within = (_mean_square(even - odd) + _mean_square(next_even - next_odd)) / 2
                others = (odd - next_even, even - next_odd, a[1:] - a[:-1], a[2:] - a[:-2])
                sums += [within, *map(_mean_square, others)]
        return cls(sums[0], sums[1], sums[2], combed=sums[3] > (1 + _CLEAR) * sums[4])

    @property
    def _nearer(self) -> float:
        return min(self.odd_to_even, self.even_to_odd)

    def show_one_instant(self) -> bool:
        excess, asymmetry = self._nearer - self.within_frame, self.odd_to_even - self.even_to_odd
        return excess > max(abs(asymmetry), _CLEAR * self.within_frame)

    def first_field(self, flagged: bool) -> int | None:
        """Return the parity of the earlier field, if the motion shows it."""
        asymmetry = abs(self.odd_to_even - self.even_to_odd)
        clear = asymmetry > (_CLEAR if flagged else _CLEAR_UNFLAGGED) * self._nearer
        halves_agree = flagged or 3 * abs(self._nearer - self.within_frame) < asymmetry
        return int(self.even_to_odd < self.odd_to_even) if clear and halves_agree else None


def _mean_square(difference: NDArray[Any]) -> float:
    return float(np.square(difference).mean())


def first_field(video: Video, path: Path) -> int | None:
    """Return the parity of the lines that were exposed first, or None if all were at once.

    The images decide where they can: cameras flag progressive frames as interlaced, and converters
    lose the flag or reverse the order.
    """
    if len(video.stored(0)) < 2 * len(_HALF_WAY):
        return None
    flagged = video.flagged_first_field()
    last = len(video) - 2 if video.can_seek else min(len(video) - 2, _NEAR_START)
    starts = [0] if flagged is None else sorted({*np.linspace(0, last, _PLACES).astype(int)})
    found = _Mismatches.of(video, starts)
    if found.show_one_instant():
        if flagged is not None:
            log.info("%s is flagged as interlaced, but each frame shows one instant.", path)
        return None
    if (first := found.first_field(flagged is not None)) is not None:
        # Moving lines that are not flagged are rare enough to be checked on the next frames.
        again = [min(2, last)]
        confirmed = flagged is not None or _Mismatches.of(video, again).first_field(False) == first
        return first if confirmed else None
    if flagged is not None and not found.combed:
        log.warning(
            "%s is flagged as interlaced, but too little moves in the frames that were compared "
            "to tell its fields apart. Its frames are read whole.",
            path,
        )
        return None
    return flagged  # The motion is too fast for any two fields to match.
