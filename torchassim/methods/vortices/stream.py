"""From a sequence to a result: its pairs, each with a rough displacement, and their records."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch

from torchassim.fields.blobs import STRENGTH
from torchassim.flow import Flag, Flow
from torchassim.frames import Frames
from torchassim.methods.base import UNKNOWN_STD, Observer, State, Steps, flow_at, with_checkpoints
from torchassim.methods.variational.first_guess import rough_displacement
from torchassim.methods.vortices.snapshot import Snapshot, Structure, blend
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
    """Yield the record of each frame, from the intervals on either side, and any in between."""

    def interval_after(index: int) -> Interval | None:
        if len(part := frames.part(index, index + 2)) < 2:
            return None
        observer.progress(index, "frames {:g} to {:g}".format(*part.times))
        found = follower.take(Pair(part.load(), part.intervals()[0], spacing, rough_displacement))
        return found and replace(found, settings={"frames": list(part.times), **found.settings})

    def run(resumed: State | None) -> Steps:
        first, before, found = 0, None, resumed is not None
        if resumed is not None:
            follower.restore(resumed["follower"])
            first, before = resumed["pair"] + 1, interval_after(resumed["pair"])
        lagging = resumed  # A record needs the pair before it too, so a checkpoint lags by a pair.
        for index in range(first, len(frames)):
            state = {"pair": index, "follower": follower.saved(), "random": generator.get_state()}
            after = interval_after(index)
            flow = _reported(_record(frames, index, _views(before, after)), after, observer)
            yield lagging, flow
            if after is not None:
                yield from ((None, each) for each in _between(frames, index, after))
            found = found or bool(flow.vortices and len(flow.vortices["id"]))
            before, lagging = after, state
        if not found:
            log.warning(
                "No vortex was found in %s. The table of vortices is empty, and the flow is the "
                "smooth transport with any sources. method=4dvar fits a flow of any shape.",
                frames.name,
            )

    return with_checkpoints(run, observer, generator)


def _reported(flow: Flow, after: Interval | None, observer: Observer) -> Flow:
    """Show a frame's record to the observer, and add the settings of the interval after it."""
    if after is None or flow.velocity_std is None:
        return flow
    counts = {f"particles/{kind}": after.settings[kind] for kind in ("vortices", "sources")}
    fields = torch.cat([flow.velocity[0], flow.vorticity, flow.divergence])
    observer.iteration({**counts, **after.scalars}, fields, flow.velocity_std[0])
    return replace(flow, settings=(dict(after.settings),))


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
        for found in view.structures:  # Where the views group them differently, the first wins.
            if found.kind == kind and (found.members in alike or found.members.isdisjoint(taken)):
                alike.setdefault(found.members, []).append((found, weight))
    rows = []
    for name, seen in sorted((min(members), seen) for members, seen in alike.items()):
        mean, variance = blend([(s.mean, s.variance) for s, _ in seen], [w for _, w in seen])
        x, y = mean[:2].tolist()
        if views[0][0].vortex_set.in_view(mean) and frames.fluid[int(y + 0.499), int(x + 0.499)]:
            per_frame = torch.stack([mean, variance.sqrt()])
            per_frame[:, STRENGTH] /= frames.step
            rows.append([time, name, *per_frame.flatten().tolist()])
    return table_of("vortices" if kind == VORTEX else "sources", rows)
