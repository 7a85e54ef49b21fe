"""Leaving repeated frames out, and telling from the shifts whether time went on meanwhile.

A copy may stand in for a frame that was dropped, and the shift across it is then double. Or it was
put in, as by a change of the frame rate, and that shift is as large as any other.
"""

import logging
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from torchassim.io.coordinates.time import TimeAxis
from torchassim.io.sequence.repeats import Steps, find_repeats

log = logging.getLogger(__name__)

_REFERENCES = 3
"""The shift across a repeat is compared with those of so many of the nearest other steps."""
_RUNS_POOLED = 8
"""Repeats that come at a steady rate have one cause, which is judged on so many of them."""


@dataclass(frozen=True)
class _Run:
    """Frames that are one and the same, by their places."""

    places: range
    inserted: bool = False
    """Whether no time went by during the copies."""
    late: bool = False
    """Whether the last is the original, and the others stand in for frames before it."""
    measured: bool = False


def without_repeats(
    steps: Steps, within: range, time_axis: TimeAxis, given: bool, label: Callable[[int], str]
) -> tuple[Sequence[int], TimeAxis]:
    """Return the distinct frames, and the times of all. Times that are `given` are kept."""
    if not (found := find_repeats(steps)):
        if (steps.changes == 0).all():
            log.warning("Every frame repeats %s, so no motion will be found.", label(within[0]))
        return within, time_axis
    times = [time_axis.times[index] for index in within]
    steady = _is_steady(found, len(within))
    judged = _judged(found, steps, times, steady)
    runs = [replace(run, inserted=False) for run in judged] if given else judged
    copies = {within[n] for run in runs for n in run.places if n != run.places[-run.late]}
    stretch = _distinct_frame_duration(found, times) if steady and runs[0].inserted else 1.0
    first = runs[0].places
    log.warning(
        "%s repeats %s, and is left out%s. %s",
        *(label(within[place]) for place in (first[::-1] if runs[0].late else first)[1::-1]),
        f", with {len(copies) - 1} more" * (len(copies) > 1),
        _of_given_times(judged) if given else _of_times(runs, stretch),
    )
    kept = [index for index in within if index not in copies]
    return kept, _closed_up(time_axis, [run for run in runs if run.inserted], within, stretch)


def _is_steady(runs: Sequence[range], count: int) -> bool:
    """Return whether repeats come at one rate from the start to the end, as from a conversion."""
    periods = np.diff([run[0] for run in runs])
    if len(periods) < 2:
        return False
    return bool(np.ptp(periods) <= 1 and max(runs[0][0], count - 1 - runs[-1][-1]) <= periods.max())


def _distinct_frame_duration(runs: Sequence[range], times: Sequence[float]) -> float:
    """Return how many frames of the input a distinct frame lasts, if the whole is to be as long."""
    whole = runs[1:-1] if len(runs) > 3 else runs  # The ends may cut a run short.
    start = 1 if whole[0][0] == 0 else 0
    elapsed = times[whole[-1][-start]] - times[whole[0][-start]]
    copied = sum(times[run[-1]] - times[run[0]] for run in whole[start : len(whole) - 1 + start])
    return elapsed / (elapsed - copied)


def _judged(runs: list[range], steps: Steps, times: Sequence[float], steady: bool) -> list[_Run]:
    moves = _Moves(runs, steps, times)
    if not steady:
        moves.measure(runs)
        return [moves.judge(run) for run in runs]
    moves.measure(sample := runs[:: -(-len(runs) // _RUNS_POOLED)])
    votes = [run for run in map(moves.judge, sample) if run.measured]
    # With no step to compare with, the distinct frames are evenly spaced either way.
    inserted = 2 * sum(run.inserted for run in votes) >= len(votes)
    late = not inserted and 2 * sum(run.late for run in votes) > len(votes)
    return [_Run(run, inserted, late, measured=True) for run in runs]


class _Moves:
    """The steps from one distinct frame to the next, each named by the place that it leaves."""

    def __init__(self, runs: Sequence[range], steps: Steps, times: Sequence[float]) -> None:
        self._steps, self._times = steps, times
        self._first = {run[-1]: run[0] for run in runs}
        moving = set(np.flatnonzero(steps.changes > 0).tolist())
        self._moving = moving - {place for run in runs for place in run[:-1]}
        fewest = min(map(self._copies, self._moving))
        self._plain = sorted(step for step in self._moving if self._copies(step) == fewest)
        self._shifts: dict[int, np.ndarray] = {}

    def _copies(self, step: int) -> int:
        return step - self._first.get(step, step)

    def _references(self, run: range) -> list[int]:
        if run[-1] not in self._moving or self._copies(run[-1]) == self._copies(self._plain[0]):
            return []
        middle = bisect_left(self._plain, run[0])
        near = self._plain[max(middle - _REFERENCES, 0) : middle + _REFERENCES]
        return sorted(near, key=lambda step: abs(2 * step + 1 - run[0] - run[-1]))[:_REFERENCES]

    def measure(self, runs: Sequence[range]) -> None:
        """Take the shifts that these runs need in one pass, since videos are slow to go back."""
        needed = {step for run in runs for step in (run[-1], *self._references(run))}
        for step in sorted(needed & self._moving):
            self._shifts[step] = self._steps.shifts(step, step + 1)

    def _log_speed_ratio(self, step: int, others: Sequence[int], inserted: bool) -> float:
        """Return the logarithm of a step's speed over that of others, or NaN if none is known."""

        def speed(step: int) -> np.ndarray:
            start = step if inserted else self._first.get(step, step)
            return self._shifts[step] / (self._times[step + 1] - self._times[start])

        ratios = [
            np.log(np.median(speed(step)[both] / speed(other)[both]))
            for other in others
            if (both := self._shifts[step] * self._shifts[other] > 0).any()
        ]
        return float(np.median(ratios)) if ratios else np.nan

    def judge(self, run: range) -> _Run:
        """Decide whether time went on during a run, by which answer changes the speed less."""
        others, before = self._references(run), run[0] - 1
        if before in others:
            rest = [step for step in (*others, run[-1]) if step != before]
            stood_in = np.log(len(run))
            if abs(self._log_speed_ratio(before, rest, True) - stood_in) < stood_in / 2:
                return _Run(run, late=True, measured=True)
        put_in, went_on = (
            abs(self._log_speed_ratio(run[-1], others, flag)) for flag in (True, False)
        )
        return _Run(run, inserted=put_in < went_on, measured=bool(np.isfinite(put_in)))


def _closed_up(axis: TimeAxis, runs: Sequence[_Run], within: range, stretch: float) -> TimeAxis:
    """Give each copy the time of its original, and move the later frames up."""
    if not runs:
        return axis
    copies = {within[place] for run in runs for place in run.places[1:]}
    lost = accumulate(
        time - axis.times[index - 1] if index in copies else 0
        for index, time in enumerate(axis.times)
    )
    closed = replace(axis, times=[time - gone for time, gone in zip(axis.times, lost, strict=True)])
    return closed if axis.seconds is None else closed.every(axis.seconds * stretch)


def _of_given_times(runs: Sequence[_Run]) -> str:
    doubt = ", though the shifts show that no time went by" * any(run.inserted for run in runs)
    return f"The other frames keep the times that they were given{doubt}."


def _of_times(runs: Sequence[_Run], stretch: float) -> str:
    if stretch != 1:
        return (
            "The repeats come at a steady rate, as from a change of frame rate, so the distinct "
            f"frames are counted evenly, and each lasts {stretch:.4g} frames of the input."
        )
    counts = {
        "the shifts show that no time went by, so the later frames move up": sum(
            run.inserted for run in runs
        ),
        "the shifts show that time went on, so a frame is taken as missing": sum(
            run.measured and not run.inserted for run in runs
        ),
        "the shifts cannot tell if time went on, so the times are kept": sum(
            not run.measured for run in runs
        ),
    }
    where = "There" if len(runs) == 1 else "At {} of the " + f"{len(runs)} places"
    return " ".join(f"{where.format(n)}, {words}." for words, n in counts.items() if n)
