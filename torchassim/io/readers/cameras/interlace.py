"""Interlaced video, in which the even and the odd lines of a frame show different instants."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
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
_TILE = 8
"""In pixels. The scatter among tiles of this side gives the standard error of a mismatch."""
_STANDARD_ERRORS = 4
"""Two mismatches differ only if they lie so many standard errors apart. A heuristic."""
_CLEAR, _SUSPECT_UNFLAGGED, _CLEAR_UNFLAGGED = 0.02, 0.15, 0.3
"""They must also differ by a share of the smaller one.

The first share holds for video that is flagged as interlaced. Without that flag, the second gives a
warning, and the third splits the frames. Progressive PIV recordings reach 0.1, and interlaced ones
0.13 or more.
"""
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
        self._frame = lru_cache(1)(video.stored)  # A frame is decoded once for both fields.

    def __len__(self) -> int:
        return 2 * len(self._video)

    def __getitem__(self, index: int) -> Tensor:
        number, second = divmod(index, 2)
        field = field_of(self._frame(number).numpy(), self._first ^ second)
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
    """Mean square differences, tile by tile, between even and odd fields of consecutive frames.

    The fields of the three pairs are 0, 1 and 1 frame apart in progressive video. With the even
    lines first they are 1/2, 1/2 and 3/2 apart, and with the odd lines first 1/2, 3/2 and 1/2.
    """

    within_frame: NDArray[Any]
    odd_to_even: NDArray[Any]
    even_to_odd: NDArray[Any]
    next_line: NDArray[Any]
    """That of neighbouring lines of a frame, for comparison with lines that are two apart."""
    next_but_one: NDArray[Any]

    @classmethod
    def of(cls, video: Video, starts: Sequence[int]) -> "_Mismatches":
        found = [_compare(video.stored(n).numpy(), video.stored(n + 1).numpy()) for n in starts]
        return cls(*np.concatenate(found, axis=1))

    @property
    def _nearer_and_further(self) -> list[NDArray[Any]]:
        return sorted([self.odd_to_even, self.even_to_odd], key=lambda tiles: tiles.mean())

    def show_one_instant(self) -> bool:
        nearer, further = self._nearer_and_further
        is_largest_step = (nearer - self.within_frame).mean() > (further - nearer).mean()
        return bool(is_largest_step) and _exceeds(nearer, self.within_frame, _CLEAR)

    def first_field(self, flagged: bool, unflagged_share: float = _CLEAR_UNFLAGGED) -> int | None:
        """Return the parity of the earlier field, if the motion shows it."""
        nearer, further = self._nearer_and_further
        clear = _exceeds(further, nearer, _CLEAR if flagged else unflagged_share)
        halves_agree = 3 * abs((nearer - self.within_frame).mean()) < (further - nearer).mean()
        return int(nearer is self.even_to_odd) if clear and (flagged or halves_agree) else None

    def show_combing(self) -> bool:
        return _exceeds(self.next_line, self.next_but_one, _CLEAR)


def _compare(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """Return the five mismatches (5, tile) of two frames, or zeros if they differ in size."""
    if a.shape != b.shape:
        return np.zeros((5, 1))
    even, odd, next_even, next_odd = (field_of(f, parity) for f in (a, b) for parity in (0, 1))
    within = (_by_tile(even - odd) + _by_tile(next_even - next_odd)) / 2
    lines = (a - np.roll(a, step, axis=0) for step in (1, 2))
    return np.stack([within, *map(_by_tile, (odd - next_even, even - next_odd, *lines))])


def _by_tile(difference: NDArray[Any]) -> NDArray[Any]:
    squares = torch.from_numpy(difference).square()[None]
    return torch.nn.functional.avg_pool2d(squares, _TILE).flatten().double().numpy()


def _exceeds(larger: NDArray[Any], smaller: NDArray[Any], share: float) -> bool:
    excess = larger - smaller
    noise = _STANDARD_ERRORS * excess.std() / np.sqrt(len(excess))
    return bool(excess.mean() > max(noise, share * smaller.mean()))


def first_field(video: Video, path: Path) -> int | None:
    """Return the parity of the lines that were exposed first, or None if all were at once.

    The images decide where they can: cameras flag progressive frames as interlaced, and converters
    lose the flag or reverse the order.
    """
    if min(video.stored(0).shape) < 2 * _TILE:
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
        # Against the flag, the next two frames must show the same.
        again = [min(2, last)]
        if flagged is not None or _Mismatches.of(video, again).first_field(False) == first:
            return first
    is_combed = found.show_combing()
    if flagged is None and (is_combed or found.first_field(False, _SUSPECT_UNFLAGGED) is not None):
        log.warning(
            "%s may be interlaced, as its even and odd lines do not match, but it is not flagged "
            "so. Its frames are read whole. If each holds two instants, split them first, as with "
            "FFmpeg's filter bwdif=mode=send_field.",
            path,
        )
    elif flagged is not None and not is_combed:
        log.warning(
            "%s is flagged as interlaced, but the frames that were compared do not tell its fields "
            "apart, as when little moves. Its frames are read whole.",
            path,
        )
    return flagged if is_combed else None  # The motion may be too fast for any fields to match.
