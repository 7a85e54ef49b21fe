"""From a sequence to a result: its pairs, each with a rough displacement, and their records."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Protocol

import torch

from torchassim.flow import Flag, Flow
from torchassim.frames import Frames
from torchassim.methods.base import UNKNOWN_STD, Observer, State, flow_at
from torchassim.methods.variational.first_guess import rough_displacement
from torchassim.methods.vortices.snapshot import Snapshot, blend
from torchassim.methods.vortices.structures import Structure
from torchassim.motion.vortex_fit.pair import Pair
from torchassim.motion.vortex_fit.vortex_set import SOURCE, VORTEX
from torchassim.tables import Table, table_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Interval:
    """What a method has found from one frame to the next."""

    snapshots: Sequence[Snapshot]
    """At even times, from the first frame to the second."""
    duration: float
    settings: Mapping[str, Any]
    scalars: Mapping[str, float]
    revises: tuple[int, ...] = ()
    """The particles whose first snapshot already holds all that the interval before knew."""


def records(
    frames: Frames,
    intervals: Iterable[Interval | None],
    observer: Observer,
    repeated: int | None = None,
) -> Iterator[Flow]:
    """Yield the record of each frame, from the intervals on either side, and any in between.

    An interval is None where its frames showed nothing. Given `repeated`, they start with the one
    of that number, whose records are known.
    """
    remaining, before, found = chain(intervals, [None]), None, repeated is not None
    if repeated is not None:
        before = next(remaining)
    for index, after in enumerate(remaining, start=0 if repeated is None else repeated + 1):
        flow = _record(frames, index, _views(before, after))
        if after is not None:
            times = [frames.times[index], frames.times[index + 1]]
            flow = replace(flow, settings=({"frames": times, **after.settings},))
            counts = {f"particles/{kind}": after.settings[kind] for kind in ("vortices", "sources")}
            fields = torch.cat([flow.velocity[0], flow.vorticity, flow.divergence])
            assert flow.velocity_std is not None
            observer.iteration({**counts, **after.scalars}, fields, flow.velocity_std[0])
        found = found or bool(flow.vortices and len(flow.vortices["id"]))
        yield flow
        if after is not None:
            yield from _between(frames, index, after)
        before = after
    if not found:
        log.warning(
            "No vortex was found in %s. The table of vortices is empty, and the flow is the "
            "smooth transport with any sources. method=4dvar fits a flow of any shape.",
            frames.name,
        )


def _views(before: Interval | None, after: Interval | None) -> list[tuple[Snapshot, float]]:
    """Return the snapshots of the frame between two intervals. The shorter one counts more."""
    views = [] if after is None else [(after.snapshots[0], 1 / after.duration)]
    if before is not None:
        end = before.snapshots[-1]
        revised = () if after is None else after.revises
        # The field is not revised: its transport was fitted together with its vortices.
        others = [found for found in end.structures if found.members.isdisjoint(revised)]
        views.append((replace(end, structures=others), 1 / before.duration))
    return views


def _between(frames: Frames, index: int, interval: Interval) -> Iterator[Flow]:
    start, end = frames.times[index], frames.times[index + 1]
    for node, snapshot in enumerate(interval.snapshots[1:-1], start=1):
        time = start + (end - start) * node / (len(interval.snapshots) - 1)
        flow = _record(frames, index, [(snapshot, 1.0)], time)
        instant = flow.time.new_tensor([time], dtype=torch.float64)
        yield replace(flow, time=instant, flag=flow.flag.clamp_min(Flag.FILLED_IN))


def _record(
    frames: Frames, index: int, views: list[tuple[Snapshot, float]], time: float | None = None
) -> Flow:
    if views:
        kinematics, variance = blend([view.fields() for view, _ in views], [w for _, w in views])
    else:
        kinematics = torch.zeros(4, *frames.shape, device=frames.fluid.device)
        variance = kinematics[:2] + UNKNOWN_STD**2
    flow = flow_at(frames, index, kinematics[None], std=variance.sqrt()[None])
    time = frames.times[index] if time is None else time
    vortices, sources = (_table(frames, time, views, kind) for kind in (VORTEX, SOURCE))
    return replace(flow, vortices=vortices, sources=sources)


def _table(frames: Frames, time: float, views: list[tuple[Snapshot, float]], kind: str) -> Table:
    """Return the particles whose centres lie in the fluid. Others stand for walls or inflow."""
    alike: dict[frozenset[int], list[tuple[Structure, float]]] = {}
    for view, weight in views:
        taken = set[int]().union(*alike)
        for (
            found
        ) in view.structures:  # Where the views group particles differently, the first wins.
            if found.kind == kind and (found.members in alike or found.members.isdisjoint(taken)):
                alike.setdefault(found.members, []).append((found, weight))
    rows = []
    for name, seen in sorted((min(members), seen) for members, seen in alike.items()):
        mean, variance = blend([(s.mean, s.variance) for s, _ in seen], [w for _, w in seen])
        x, y, strength, radius = mean.tolist()
        x_std, y_std, strength_std, radius_std = variance.sqrt().tolist()
        strength, strength_std = strength / frames.step, strength_std / frames.step
        if views[0][0].vortex_set.in_view(mean) and frames.fluid[int(y + 0.499), int(x + 0.499)]:
            rows.append(
                [time, name, x, y, strength, radius, x_std, y_std, strength_std, radius_std]
            )
    return table_of("vortices" if kind == VORTEX else "sources", rows)


class Follower(Protocol):
    """Takes the pairs of a sequence in order."""

    def take(self, pair: Pair) -> Interval | None:
        """Return what is known of a pair's interval, or None if nothing is."""

    def saved(self) -> State: ...

    def restore(self, state: State) -> None: ...


def follow(
    frames: Frames,
    follower: Follower,
    spacing: float | None,
    observer: Observer,
    generator: torch.Generator,
) -> Iterator[Flow]:
    """Yield the records. One needs the pairs on both sides, so a checkpoint lags by a pair."""
    resumed = observer.resumed()
    if resumed is not None:
        follower.restore(resumed["follower"])
        generator.set_state(resumed["random"])
    first = 0 if resumed is None else resumed["pair"]

    def intervals() -> Iterator[Interval | None]:
        for start in range(first, len(frames) - 1):
            times = frames.times[start : start + 2]
            observer.progress(start, "frames {:g} to {:g}".format(*times))
            state = {"pair": start, "follower": follower.saved(), "random": generator.get_state()}
            (duration,) = frames.intervals(start, start + 2)
            images = frames.load(start, start + 2)
            yield follower.take(Pair(images, duration, spacing, rough_displacement))
            observer.checkpoint(state)

    return records(frames, intervals(), observer, None if resumed is None else first)
