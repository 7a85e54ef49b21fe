"""Pairing the records of a flow with their frames, for all that is made from both."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchassim.errors import InputError, require
from torchassim.fields.resize import fill
from torchassim.flow import Flow, records, time_tensor
from torchassim.frames import Frames
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity
from torchassim.pipeline.segments import LONGEST_INTERVAL


def samples_of(piece: Flow, frames: Frames) -> Iterator[FrameWithVelocity]:
    """Yield the frames that a method's piece covers. Both of a separate pair get its velocity."""
    each = 1 + frames.paired
    for time, velocity in zip(piece.time.tolist(), piece.velocity, strict=True):
        first = each * frames.record_at(time)
        if frames.paired or frames.times[first] == time:  # A method may add records in between.
            velocity = fill(velocity.to(frames.fluid.device))
            for index, image in enumerate(frames.load(first, first + each), start=first):
                yield FrameWithVelocity(frames.times[index], image.to(velocity.dtype), velocity)


def are_linked(first: FrameWithVelocity, second: FrameWithVelocity, frames: Frames) -> bool:
    """Return whether two successive frames were fitted together."""
    if frames.paired:
        return frames.record_at(first.time) == frames.record_at(second.time)
    return (second.time - first.time) / frames.step <= LONGEST_INTERVAL


def stretch_around(samples: Sequence[FrameWithVelocity], index: int, frames: Frames) -> slice:
    """Return the samples that no long gap parts from one of them."""
    start, stop = index, index + 1
    while start > 0 and are_linked(samples[start - 1], samples[start], frames):
        start -= 1
    while stop < len(samples) and are_linked(samples[stop - 1], samples[stop], frames):
        stop += 1
    return slice(start, stop)


def still_part(sample: FrameWithVelocity, frames: Frames) -> Tensor:
    """Return the background (y, x) that was taken out of a frame, or zeros."""
    if frames.correct is None:
        return torch.zeros_like(sample.image)
    index = frames.record_at(sample.time)
    whole = replace(frames, correct=None).load(index, index + 1)[0]
    return fill(whole.to(sample.image) - sample.image)


def require_sequence(frames: Frames, key: str) -> None:
    if frames.vectors is not None:
        raise InputError(f"{key} needs images, but {frames.name} holds velocities. Leave it out.")
    if frames.paired:
        raise InputError(
            f"{key} needs one sequence of frames, but {frames.name} is read as separate pairs. "
            "If the frames do follow each other, set pairs=false."
        )


def in_pixels(frames: Any, flow: Any, key: str, latest: int | None = None) -> Iterator[Flow]:
    """Check a user's flow against its frames, and return its records as a method gives them."""
    require(isinstance(frames, Frames), "frames", type(frames).__name__, "from torchassim.read")
    require(isinstance(flow, Flow), "flow", type(flow).__name__, "from torchassim.assimilate")
    require_sequence(frames, key)
    units, flow = frames.scene.units, flow.to("cpu")
    require(units.spacing == 1, "spacing", units.spacing, f"1, for torchassim.{key}")
    times = time_tensor(frames.times, flow.time.device)
    expected = units.times(times).double()
    places = torch.searchsorted(flow.time.double(), expected).clamp_max(len(flow) - 1)
    shape = len(units.regrid.rows.order), len(units.regrid.columns.order)
    if flow.flag.shape[1:] != shape or not flow.time[places].double().equal(expected):
        raise InputError(
            f"The flow does not belong to {frames.name}: its times or its size differ. "
            "Give the frames that it was estimated from, read with the same options."
        )

    def converted(index: int) -> Flow:
        record = records(flow, slice(int(places[index]), int(places[index]) + 1))
        if (std := record.velocity_std) is not None:
            along = torch.eye(2, device=std.device)[..., None, None] * std
            std = torch.hypot(*map(units.to_pixels, along))[None]
        velocity = units.to_pixels(record.velocity[0])[None]
        return replace(record, time=times[index : index + 1], velocity=velocity, velocity_std=std)

    return map(converted, range(len(frames))[-(latest or len(frames)) :])
