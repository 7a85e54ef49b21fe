"""Splitting the frames into segments at long gaps, or into their pairs, for a method to take."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch

from torchassim.flow import Flow, concatenate, records, tables, time_tensor
from torchassim.frames import Frames
from torchassim.methods.base import Method, Observer, Traits
from torchassim.pipeline.nesting import SubObserver
from torchassim.tables import averaged

log = logging.getLogger(__name__)

LONGEST_INTERVAL = 4.5
"""In steps; a heuristic. Frames further apart have too little in common to be fitted together."""


def estimate(
    frames: Frames, method: Method, observer: Observer, generator: torch.Generator
) -> Iterator[Flow]:
    """Yield the flow at every record, in order, in pixels and frames.

    If it is resumed, some of the records from before the checkpoint may come again.
    """
    if frames.paired and Traits.of(method).takes_pairs:
        yield from method.estimate(frames, observer, generator)
        return
    _warn_of_observations_in_gaps(frames)
    # `stretch` is the segment's number. Its particles' ids start at `first_name`, and `named` is
    # the first id that is still unused.
    state = observer.resumed() or {"stretch": 0, "named": 0, "method": None}

    def run(start: int, stop: int, part: Observer) -> Iterator[Flow]:
        """A method numbers its particles from 0, but the result uses no id twice."""
        for flow in method.estimate(frames.sequence(start, stop), part, generator):
            flow, unused = renumbered(flow, state["first_name"])
            state["named"] = max(state["named"], unused)
            yield flow

    for number, (start, stop) in list(enumerate(_segments(frames)))[state["stretch"] :]:
        if number == state["stretch"] and "random" in state:
            generator.set_state(state["random"])
        else:
            state |= {"stretch": number, "first_name": state["named"], "method": None}
            state["random"] = generator.get_state()
        resumable = SubObserver(observer, start, state, "method")
        if frames.paired:
            both = concatenate(list(run(start, stop, SubObserver(observer, start))))
            yield _at_middle(both, frames.record_times[number])
        elif stop - start > 1 or frames.vectors is not None:
            yield from run(start, stop, resumable)
        else:  # A frame on its own has only the nearer of its neighbours to go by.
            intervals = frames.intervals()
            first = min(range(len(intervals))[max(start - 1, 0) : stop], key=intervals.__getitem__)
            both = concatenate(list(run(first, first + 2, SubObserver(observer, first))))
            yield records(both, slice(1) if start == first else slice(-1, None))


def renumbered(flow: Flow, first: int) -> tuple[Flow, int]:
    """Return the flow with its particles numbered from `first`, and the next unused id."""
    renamed: dict[str, Any] = {n: t | {"id": t["id"] + first} for n, t in tables(flow).items()}
    unused = max([first, *(1 + n for table in renamed.values() for n in table["id"].tolist())])
    return replace(flow, **renamed), unused


def _segments(frames: Frames) -> Iterator[tuple[int, int]]:
    if frames.paired:
        return pairwise(range(0, len(frames) + 1, 2))
    cuts = [n + 1 for n, interval in enumerate(frames.intervals()) if interval > LONGEST_INTERVAL]
    return pairwise([0, *cuts, len(frames)])


def _warn_of_observations_in_gaps(frames: Frames) -> None:
    spans = [(frames.times[start], frames.times[stop - 1]) for start, stop in _segments(frames)]
    for each in () if frames.paired else frames.observations:
        inside = sum(len(each.between(*span)) for span in spans)
        if lost := len(each.between(frames.times[0], frames.times[-1])) - inside:
            log.warning("%s: %d measurements in long gaps are left out.", each.name, lost)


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
