"""Giving a method the frames in stretches that it can take, whatever the gaps and the pairing."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchassim.flow import Flow, concatenate, records, tables, time_tensor
from torchassim.frames import Frames
from torchassim.methods.base import Method, Observer
from torchassim.tables import averaged

LONGEST_INTERVAL = 4.5
"""In steps. Frames that are further apart have too little in common to be fitted together."""


def estimate(
    frames: Frames, method: Method, observer: Observer, generator: torch.Generator
) -> Iterator[Flow]:
    """Yield the flow at every record, in order, in pixels and frames."""

    named = 0

    def run(start: int, stop: int) -> Iterator[Flow]:
        """A stretch numbers its particles from 0, but the result uses no identity twice."""
        nonlocal named
        first = named
        for flow in method.estimate(
            frames.sequence(start, stop), _Later(observer, start), generator
        ):
            renamed: dict[str, Any] = {
                n: t | {"id": t["id"] + first} for n, t in tables(flow).items()
            }
            named = max([named, *(1 + n for t in renamed.values() for n in t["id"].tolist())])
            yield replace(flow, **renamed)

    if frames.paired and getattr(method, "takes_pairs", False):
        yield from method.estimate(frames, observer, generator)
    elif frames.paired:
        for pair, time in enumerate(frames.record_times):
            yield _at_middle(concatenate(list(run(2 * pair, 2 * pair + 2))), time)
    else:
        intervals = frames.intervals()
        cuts = [n + 1 for n, interval in enumerate(intervals) if interval > LONGEST_INTERVAL]
        for start, stop in pairwise([0, *cuts, len(frames)]):
            if stop - start > 1 or frames.vectors is not None:
                yield from run(start, stop)
            else:  # A frame on its own has only the nearer of its neighbours to go by.
                first = min(
                    range(len(intervals))[max(start - 1, 0) : stop], key=intervals.__getitem__
                )
                both = concatenate(list(run(first, first + 2)))
                yield records(both, slice(1) if start == first else slice(-1, None))


def _at_middle(pair: Flow, time: float) -> Flow:
    """Return the mean of the records at the two frames of a pair."""
    means = {
        name: values.mean(0, keepdim=True)
        for name in ("velocity", "vorticity", "divergence", "velocity_std", "image")
        if (values := getattr(pair, name)) is not None
    }
    means |= {name: averaged(table, time) for name, table in tables(pair).items()}
    when, flag = time_tensor([time], pair.time.device), pair.flag.amax(0, keepdim=True)
    return replace(records(pair, slice(1)), time=when, flag=flag, **means)


class _Later(Observer):
    """Passes on what it hears of a stretch that starts at this frame."""

    def __init__(self, observer: Observer, start: int) -> None:
        self._observer, self._start = observer, start

    def progress(self, frames_done: float, activity: str) -> None:
        self._observer.progress(self._start + frames_done, activity)

    def iteration(
        self, scalars: Mapping[str, float], kinematics: Tensor, std: Tensor | None = None
    ) -> None:
        self._observer.iteration(scalars, kinematics, std)
