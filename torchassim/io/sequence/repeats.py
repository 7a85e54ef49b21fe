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

_DIP = 0.5
"""A repeat's RMS change is under this share of its neighbours'. At a key frame it may reach 0.4."""
_LONGEST_INEXACT = 4
"""More repeats in a row must be exact copies. A codec makes a flow at rest look like the others."""
_LEAST_SHIFT, _LONGEST_HELD = 0.05, 12
"""In pixels a frame. Rounding, or a codec for so many frames, may hold a slower flow still."""
_NO_SHIFT = 0.03
"""In pixels: the shift that a codec's error may show in a repeat."""
_NEW_SCENE, _DEEP_DIP = 0.5, 0.1
"""Where no shift is found: a real change over the contrast, and a repeat's change over that."""
_HABIT = 2
"""Beside so many sure repeats, one that might be a short rest is taken for a repeat too."""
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

    def beside(self, run: range) -> list[int]:
        """Return the steps into and out of a run of frames, where they show a change."""
        ends = (run[0] - 1, run[-1])
        return [step for step in ends if 0 <= step < len(self.changes) and self.changes[step] > 0]

    def difference(self, first: int, second: int) -> Array:
        return np.nan_to_num(-self.parts(first)[0] + self.parts(second)[0], posinf=0, neginf=0)


def find_repeats(steps: Steps) -> list[range]:
    """Return each run of frames that are one and the same."""
    runs: list[range] = []
    sure: list[range] = []
    for run in _dips(steps.changes):
        if (not runs or run[0] > runs[-1][-1]) and _stands_still(steps, run):
            runs.append(run)
            sure += [] if _may_be_rest(steps, run) else [run]
    return runs if len(sure) >= _HABIT else sure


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


def _stands_still(steps: Steps, run: range) -> bool:
    """Return whether nothing moves within a run, though the flow goes on beside it."""
    first, last, beside = run[0], run[-1], steps.beside(run)
    if len(beside) < 2 and last - first > _LONGEST_INEXACT:
        return False  # Many recordings start or end at rest.
    for place in sorted({first, last, *beside, beside[-1] + 1}):  # Videos are slow to go back.
        steps.parts(place)
    same_gaps = np.array_equal(*(np.isnan(steps.parts(place)[0]) for place in (first, last)))
    return (
        same_gaps
        and np.median(steps.shifts(first, last)) <= _NO_SHIFT
        and all(_moves(steps, step, run) for step in beside)
        and not (len(beside) == 2 and _turns_back(steps, run))
    )


def _moves(steps: Steps, step: int, run: range) -> bool:
    if steps.shifts(step, step + 1).max() >= _LEAST_SHIFT * min(len(run), _LONGEST_HELD):
        return True
    change, within = steps.changes[step], steps.changes[run[0] : run[-1]].max()
    return bool(change > _NEW_SCENE * steps.contrast and within < _DEEP_DIP * change)


def _may_be_rest(steps: Steps, run: range) -> bool:
    """No flow stops for a single step. It may rest for longer, or at the start or the end."""
    if len(steps.beside(run)) == len(run) == 2 or not steps.changes[run[0] : run[-1]].any():
        return False
    return not _is_codec_error(steps, run[0], run[-1])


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
