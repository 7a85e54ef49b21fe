"""When the frames were taken."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchassim.errors import InputError, require

log = logging.getLogger(__name__)

_SECONDS = {"long_name": "time since the first frame of the input", "units": "s"}


@dataclass(frozen=True, eq=False)
class TimeAxis:
    times: Sequence[float]
    """Each frame's number, from 0. A frame is the usual step, so uneven times are fractions."""
    seconds: float | None = None
    """Per frame, where that is known."""
    values: Sequence[float] | None = None
    """Each frame's time as the result gives it, if that is not its number."""
    name: str = "time"
    attributes: Mapping[str, Any] = field(default_factory=dict)
    is_stored: bool = False
    """Whether `values` are a coordinate of the input, which the result keeps."""

    @classmethod
    def of(cls, seconds: Sequence[float], tick: float, rate: float | None = None) -> "TimeAxis":
        """Take times that are rounded to `tick`, and were meant to be `rate` a second, if any."""
        times, step = frame_numbers(seconds, tick)
        if rate and isinstance(times[-1], int) and abs(1 / rate - step) * times[-1] <= tick:
            step = 1 / rate
        return cls(times).every(step)

    @classmethod
    def of_timestamps(cls, seconds: NDArray[np.float64]) -> "TimeAxis":
        """Take times that the result is to keep."""
        times, step = frame_numbers(seconds, float(np.spacing(np.abs(seconds).max())))
        attributes = {"long_name": "time", "units": "s"}
        return cls(times, step, seconds.tolist(), attributes=attributes, is_stored=True)

    @property
    def unit(self) -> str:
        """Of the result's time, with its origin if that is a date."""
        return "frames" if self.values is None else str(self.attributes.get("units", ""))

    @property
    def rate(self) -> float:
        """The mean length of a frame, in the unit of the result's time."""
        if self.values is None or len(self.values) < 2:
            return 1
        return (self.values[-1] - self.values[0]) / (self.times[-1] - self.times[0])

    def every(self, seconds: float) -> "TimeAxis":
        """Return the time axis at this many seconds a frame."""
        if self.is_stored:
            return replace(self, seconds=seconds)
        values = [time * seconds for time in self.times]
        return replace(self, seconds=seconds, values=values, attributes=_SECONDS)


def frame_numbers(
    values: ArrayLike, tick: float = 0.0, share: float = 1e-4
) -> tuple[list[float], float]:
    """Return rising times as numbers of frames from 0, and the length of a frame.

    They are integers if every step is a multiple of the shortest, to within the rounding `tick`
    of the times or a `share` of that step. Otherwise a frame is the median step.
    """
    elapsed = np.asarray(values, dtype=np.float64)
    elapsed = elapsed - elapsed[0]
    steps = np.diff(elapsed)
    if not steps.size:
        return [0], 1.0
    unit = steps[steps < 1.5 * steps.min()].mean()
    counts = np.rint(steps / unit)
    unit = elapsed[-1] / counts.sum()
    slack = max(min(1.01 * tick, 0.2 * unit), share * unit)
    if np.abs(steps - counts * unit).max() <= slack and np.sort(counts)[(len(counts) - 1) // 2] < 5:
        return [0, *map(int, counts.cumsum())], float(unit)
    unit = np.sort(steps)[(len(steps) - 1) // 2]
    return (elapsed / unit).round(9).tolist(), float(unit)


def require_rising(values: Sequence[float], label: Callable[[int], str]) -> None:
    """Refuse sorted times of which two are the same."""
    for index in np.flatnonzero(np.diff(values) <= 0)[:1]:
        raise InputError(
            f"{label(index)} and {label(index + 1)} have the same time, and times must not repeat. "
            "Remove one of them, or give times=even if the times are wrong."
        )


def given_time_axis(times: Any, count: int) -> TimeAxis:
    """Return the time axis that `times` asks for: `even`, or the number of each frame."""
    if isinstance(times, str):
        require(times == "even", "times", times, "even, or a list with a number for each frame")
        return TimeAxis(range(count))
    try:
        values = np.asarray(times, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    valid = values.shape == (count,) and np.isfinite(values).all() and (np.diff(values) > 0).all()
    require(
        bool(valid), "times", times, f"even, or a list of {count} rising numbers, none repeated"
    )
    return TimeAxis((values.astype(int) if (values % 1 == 0).all() else values).tolist())


def report_gaps(times: Sequence[float], used: Sequence[int], label: Callable[[int], str]) -> None:
    """Warn if frames are absent among those used, or their times are uneven."""
    steps = np.diff(times[used[0] : used[-1] + 1])
    if not isinstance(times[-1], int):
        if not steps.size or steps.min() == steps.max():  # Such as the fields of interlaced video.
            return
        log.warning(
            "The frames are unevenly spaced in time, from %.3g to %.3g of the usual step. "
            "Their own times are used.",
            steps.min(),
            steps.max(),
        )
    elif len(gaps := np.flatnonzero(steps > 1)):
        first, absent = used[0] + int(gaps[0]), int((steps - 1).sum())
        log.warning(
            "There is a gap in time from %s to %s%s: %d frame%s taken as missing. "
            "If the frames are evenly spaced, add times=even.",
            label(first),
            label(first + 1),
            f", and {len(gaps) - 1} more" if len(gaps) > 1 else "",
            absent,
            " is" if absent == 1 else "s are",
        )
