"""The times at which a series was recorded, from as few of its files as possible."""

from collections.abc import Callable

import numpy as np

from torchassim.io.coordinates.space import Array

JITTER = 0.02
"""Of a step: times that are this near to even ones are those, rounded as 15 Hz is to 1 ms."""


def acquisition_times(count: int, time_of: Callable[[int], float | None]) -> Array | None:
    """Return each record's time in seconds, or None unless they all have one and these rise.

    If the first, the second and the last record show an even rate, the others are not opened.
    """
    if count < 2 or (first := time_of(0)) is None:
        return None
    second, last = time_of(1), time_of(count - 1)
    if second is None or last is None or not first < second <= last < np.inf:
        return None
    if abs(last - first - (count - 1) * (second - first)) <= JITTER * (second - first):
        return np.linspace(first, last, count)
    times = np.array([time_of(index) for index in range(count)], dtype=np.float64)
    return times if (np.diff(times) > 0).all() else None
