"""Finding the frames that only repeat the one before them.

A repeat differs far less from that frame than the frames on both sides of it differ from theirs.
So does a flow that is slow, rests or turns back, and the shifts tell these from a repeat.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from torchassim.errors import InputError
from torchassim.io.recording import OpenedRecording
from torchassim.io.sequence.shifts import Array, Window, as_numbers, detail, shifts, windows_of

_DIP = 0.5
"""A repeat's RMS change is under this share of its neighbours'. At a key frame it may reach 0.4."""
_LONGEST_INEXACT = 4
"""More repeats in a row must be exact copies. A codec makes a flow at rest look like the others."""
_LEAST_SHIFT, _LEAST_SHIFT_CODED = 0.05, 0.2
"""In pixels a frame: the slowest flow in which repeats are looked for, without and with a codec.

A slower flow may give equal frames by itself, through rounding or because H.264 moves its blocks
by quarters of a pixel, and MPEG-4 by halves.
"""
_LONGEST_HELD = 12
"""In frames: the longest that a codec is taken to keep a slow flow still. A heuristic."""
_NO_SHIFT = 0.03
"""In pixels: the shift that a codec's error may show in any repeat."""
_ABRUPT = 0.075
"""A step counts as no motion if it is under this share of the steps before and after it.

A flow that slows smoothly to a halt and starts again keeps 1/13 or more.
"""
_SLOWER = 0.7
"""A flow slows down if its last step before a halt is under this share of the step before that.

A smooth halt gives 0.27 to 0.4, which `shifts` may measure as 0.6.
"""
_NEW_SCENE = 0.5
"""Frames whose RMS difference is over this share of their contrast have changed, even if no shift
is found between them. A heuristic."""
_DEEP_DIP = 0.15
"""An RMS change under this share of those before and after it suggests a repeat. A heuristic."""
_ENOUGH_SURE = 2
"""Once so many repeats are certain, the likely ones in that sequence are accepted too."""
_CORRELATED = 0.15
"""A difference whose rows correlate by more is a codec's error, not noise. H.264 has 0.2 to 0.8."""
_UNCHANGED = 0.05
"""So is one that is zero in over this share of the 8x8 blocks, since MPEG-4 skips some blocks."""
_SURVEYED_PER_FRAME, _FEWEST_SURVEYED = 4, 64
"""The frames that may be read for each that is used, and in any case. Surveying a frame of
256x256 pixels takes about a hundredth of the time that the default method spends on it."""
_SIDE, _WINDOWS = 128, 4
"""Shifts are measured in windows of so many pixels a side, and in so many of them. Heuristics."""
_LONGEST_SIDE = 512
"""In pixels. To save time, larger frames are subsampled to this size before they are compared."""


class Steps:
    """How frames differ. One pass gives the changes, and keeps two frames at a time.

    Frames go by their place among `indices`. Step n leads from frame n to frame n + 1.
    """

    def __init__(
        self, recording: OpenedRecording, indices: Sequence[int], roi: Window, shape: Sequence[int]
    ) -> None:
        self._images, self.is_predictive = recording.images, recording.is_predictive
        self._indices, self._roi, self._shape = indices, roi, tuple(shape)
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

    def usual_shift(self, first: int, second: int) -> float:
        return float(np.median(self.shifts(first, second)))

    def beside(self, run: range) -> list[int]:
        """Return the steps into and out of a run of frames, where they show a change."""
        ends = (run[0] - 1, run[-1])
        return [step for step in ends if 0 <= step < len(self.changes) and self.changes[step] > 0]

    def relative_change(self, run: range) -> float:
        """Return the largest change within a run, over the least beside it. Copies give 0."""
        return float(self.changes[run[0] : run[-1]].max() / self.changes[self.beside(run)].min())

    def difference(self, first: int, second: int) -> Array:
        return np.nan_to_num(-self.parts(first)[0] + self.parts(second)[0], posinf=0, neginf=0)


def survey(
    recording: OpenedRecording, within: range, stride: int, roi: Window, shape: Sequence[int]
) -> Steps | None:
    """Return the steps between all these frames, unless a long stride makes that wasteful.

    Then only a stretch at the start is read, and the rest only if that stretch has repeats.
    """
    count = max(_FEWEST_SURVEYED, _SURVEYED_PER_FRAME * len(within[::stride]))
    if count < len(within) and not find_repeats(Steps(recording, within[:count], roi, shape)):
        return None
    return Steps(recording, within, roi, shape)


def find_repeats(steps: Steps) -> list[range]:
    """Return each run of frames that are one and the same."""
    likely: list[range] = []
    sure: list[range] = []
    for run in _dips(steps.changes):
        if (likely and run[0] <= likely[-1][-1]) or not _interrupts_flow(steps, run):
            continue
        is_still = _stands_still(steps, run)
        if is_still or steps.relative_change(run) < _DEEP_DIP:
            likely.append(run)
        if is_still and not _may_be_rest(steps, run):
            sure.append(run)
    return likely if len(sure) >= _ENOUGH_SURE else sure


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


def _interrupts_flow(steps: Steps, run: range) -> bool:
    """Return whether the flow goes on, in the same sense, on both sides of a run."""
    first, last, beside = run[0], run[-1], steps.beside(run)
    if len(beside) < 2 and last - first > _LONGEST_INEXACT:
        return False  # Many recordings start or end at rest.
    for place in (first - 2, first - 1, first, last, last + 1, last + 2):
        if 0 <= place <= len(steps.changes):  # They are read in order: videos are slow to go back.
            steps.parts(place)
    return (
        np.array_equal(np.isnan(steps.parts(first)[0]), np.isnan(steps.parts(last)[0]))
        and all(_moves(steps, step, run) for step in beside)
        and not (len(beside) == 2 and _turns_back(steps, run))
        and not _slows_down(steps, run)
    )


def _stands_still(steps: Steps, run: range) -> bool:
    beside = min(steps.usual_shift(step, step + 1) for step in steps.beside(run))
    within = steps.usual_shift(run[0], run[-1])
    return within <= max(_NO_SHIFT, _ABRUPT * beside) or steps.relative_change(run) < _ABRUPT


def _moves(steps: Steps, step: int, run: range) -> bool:
    least = (
        _LEAST_SHIFT_CODED if steps.is_predictive or steps.relative_change(run) else _LEAST_SHIFT
    )
    if steps.shifts(step, step + 1).max() >= least * min(len(run), _LONGEST_HELD):
        return True
    return bool(
        steps.changes[step] > _NEW_SCENE * steps.contrast and steps.relative_change(run) < _DEEP_DIP
    )


def _may_be_rest(steps: Steps, run: range) -> bool:
    """No flow stops for a single step. It may rest for longer, or at the start or the end."""
    if len(steps.beside(run)) == len(run) == 2 or steps.relative_change(run) == 0:
        return False
    return not _is_codec_error(steps, run[0], run[-1])


def _turns_back(steps: Steps, run: range) -> bool:
    """At the turning point of an oscillation, the frames on either side are alike too."""
    before, after = run[0] - 1, run[-1] + 1
    pairs = (before, after), (before, run[0]), (run[-1], after)
    across, *beside = (np.square(steps.difference(*pair), dtype=float).sum() for pair in pairs)
    return bool(across < 0.5 * max(beside))


def _slows_down(steps: Steps, run: range) -> bool:
    """A pulsing flow slows before it halts, and gathers speed after."""
    sides = [(run[0] - 1, run[0] - 2), (run[-1], run[-1] + 1)]
    known = [side for side in sides if 0 <= side[1] < len(steps.changes)]
    lengths = [[steps.usual_shift(step, step + 1) for step in side] for side in known]
    return bool(known) and all(near < _SLOWER * far for near, far in lengths)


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
