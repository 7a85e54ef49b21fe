"""Finding the frames that only repeat the one before them.

A repeat differs far less from that frame than the frames on both sides of it differ from theirs.
So does a flow that is slow, rests or turns back, and the shifts tell these from a repeat.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from torchassim.errors import InputError
from torchassim.io.recording import Images
from torchassim.io.sequence.shifts import Array, Window, as_numbers, detail, shifts, windows_of

_DIP = 0.3
"""A repeat's RMS change is under this share of its neighbours'. Coarse H.264 reaches 0.2."""
_LONGEST_INEXACT = 4
"""More repeats in a row must be exact copies. A codec makes a flow at rest look like the others."""
_LEAST_SHIFT = 0.05
"""In pixels. Beside smaller shifts, rounding alone may leave a frame unchanged."""
_SAME_SHIFT = 0.05
"""The share of its neighbours' shift that a codec's error may show in a repeat."""
_NEW_SCENE = 0.5
"""A change of this share of a frame's contrast is real, even if it is too large for a shift."""
_CORRELATED, _UNCHANGED = 0.15, 0.05
"""H.264's error has a correlation of 0.2 to 0.8 from row to row. MPEG-4 skips some 8x8 blocks."""
_SIDE, _WINDOWS, _LONGEST_SIDE = 128, 4, 512
"""In pixels, the side of a window; how many are used; and the size at which changes are taken."""


class Steps:
    """How frames differ. One pass gives the changes, and keeps two frames at a time.

    Frames go by their place among `indices`. Step n leads from frame n to frame n + 1.
    """

    def __init__(self, images: Images, indices: Sequence[int], roi: Window, shape: Sequence[int]):
        self._images, self._indices, self._roi, self._shape = images, indices, roi, tuple(shape)
        self._thinning = -(-max(np.empty(shape, bool)[roi].shape) // _LONGEST_SIDE)
        self.changes = np.full(len(indices) - 1, np.nan)
        """The RMS change in each step, or NaN if either frame shows nothing."""
        self.contrast = 0.0
        self._windows = self._most_changing(self._survey())
        self.parts = lru_cache(8)(self._parts)
        self.shifts = lru_cache(8)(self._shifts)

    def _frame(self, place: int) -> Array:
        try:
            image = as_numbers(self._images[self._indices[place]])
        except InputError:  # A stride may pass over it. If not, it is refused when it is used.
            image = np.empty(0, np.float32)
        whole = image if image.shape == self._shape else np.full(self._shape, np.nan, np.float32)
        return whole[self._roi]

    def _survey(self) -> Array:
        """Fill in the changes, and return the sum of their squares at each pixel."""
        before, total = None, np.zeros(1, np.float32)
        for place in range(len(self._indices)):
            now = self._frame(place)[:: self._thinning, :: self._thinning]
            seen = np.isfinite(now)
            contrast = float(now[seen].std(dtype=np.float64)) if seen.any() else 0
            now = np.where(seen & (contrast > 0), now, np.nan)
            self.contrast = max(self.contrast, contrast)
            if before is not None:
                squares = np.square(now - before, dtype=np.float64)
                if (both := np.isfinite(squares)).any():
                    self.changes[place - 1] = np.sqrt(squares[both].mean())
                total = total + np.where(both, squares, 0)
            before = now
        return total

    def _most_changing(self, total: Array) -> list[Window]:
        def change(window: Window) -> float:
            thinned = (slice(s.start // self._thinning, s.stop // self._thinning) for s in window)
            return float(total[tuple(thinned)].sum())

        windows = windows_of(np.empty(self._shape, bool)[self._roi].shape, _SIDE)
        return sorted(windows, key=change)[-_WINDOWS:]

    def _parts(self, place: int) -> tuple[Array, Array]:
        """Return a frame's windows as they are, and their detail."""
        image = self._frame(place)
        return np.stack([image[window] for window in self._windows]), detail(image, self._windows)

    def _shifts(self, first: int, second: int) -> Array:
        return shifts(self.parts(first)[1], self.parts(second)[1])

    def difference(self, first: int, second: int) -> Array:
        return np.nan_to_num(-self.parts(first)[0] + self.parts(second)[0], posinf=0, neginf=0)


def find_repeats(steps: Steps) -> list[range]:
    """Return each run of frames that are one and the same."""
    runs: list[range] = []
    for run in _dips(steps.changes):
        if (not runs or run[0] > runs[-1][-1]) and _is_repeat(steps, run):
            runs.append(run)
    return runs


def _dips(changes: Sequence[float] | Array) -> Iterator[range]:
    """Yield runs of frames between which there is far less change than before and after."""
    count = len(changes)
    for first in range(count):
        before = changes[first - 1] if first else np.nan
        last, largest = first, 0.0
        while last < count and changes[last] >= 0 and not changes[last] > _DIP * before:
            largest, last = max(largest, changes[last]), last + 1
            after = changes[last] if last < count else np.nan
            if before == 0 or (largest > 0 and last - first > _LONGEST_INEXACT):
                break
            if largest < _DIP * np.fmin(before, after):
                yield range(first, last + 1)


def _is_repeat(steps: Steps, run: range) -> bool:
    first, last = run[0], run[-1]
    beside = [n for n in (first - 1, last) if 0 <= n < len(steps.changes) and steps.changes[n] > 0]
    for place in sorted({first, last, *beside, beside[-1] + 1}):  # Videos are slow to go back.
        steps.parts(place)
    moves = [float(steps.shifts(n, n + 1).max()) for n in beside]
    for step, shift in zip(beside, moves, strict=True):
        if shift < _LEAST_SHIFT and steps.changes[step] < _NEW_SCENE * steps.contrast:
            return False
    if len(beside) == 2 and _turns_back(steps, run):
        return False
    if not steps.changes[first:last].any():
        return True
    if np.median(steps.shifts(first, last)) > _SAME_SHIFT * min(moves):
        return False
    # No flow stops for a single step. It may rest for longer, or at the start or the end.
    return len(beside) == len(run) == 2 or _is_codec_error(steps, first, last)


def _turns_back(steps: Steps, run: range) -> bool:
    """At the turning point of an oscillation, the frames on either side are alike too."""
    before, after = run[0] - 1, run[-1] + 1
    pairs = (before, after), (before, run[0]), (run[-1], after)
    across, *beside = (np.square(steps.difference(*pair), dtype=float).sum() for pair in pairs)
    return bool(across < 0.5 * max(beside))


def _is_codec_error(steps: Steps, first: int, last: int) -> bool:
    """Unlike a sensor's noise, it is shared by neighbouring pixels or absent from whole blocks."""
    error = steps.difference(first, last).astype(float)
    error -= np.median(error)
    textured = _blocks(steps.parts(first)[0]).std((2, 4)) > 0
    unchanged = textured & ~_blocks(error).any((2, 4))
    shared = (error[:, 1:] * error[:, :-1]).sum() > _CORRELATED * np.square(error).sum()
    return bool(shared or unchanged.sum() > _UNCHANGED * textured.sum())


def _blocks(windows: NDArray[np.floating]) -> NDArray[np.floating]:
    count, rows, columns = len(windows), windows.shape[1] // 8, windows.shape[2] // 8
    return windows[:, : 8 * rows, : 8 * columns].reshape(count, rows, 8, columns, 8)
