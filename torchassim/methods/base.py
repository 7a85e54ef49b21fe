"""What all methods share: their interface, traits and checkpoints, and how they make a `Flow`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import starmap
from typing import Any, Protocol

import torch
from torch import Tensor

from torchassim.flow import Flag, Flow, time_tensor
from torchassim.frames import Frames
from torchassim.observations.tracer import least_deviation, without_tracer

UNKNOWN_STD = 25.0
"""The error bar, in pixels per step, where nothing is known: the largest shift that is found."""

State = dict[str, Any]
"""Tensors, numbers and text, in lists and dictionaries. Checkpoints store it, so its keys last."""
Steps = Iterator[tuple[State | None, Flow]]
"""Each piece, with the state to resume from once it is stored. None keeps the state before."""


class Observer:
    """Receives a method's progress and checkpoints. This base class ignores them."""

    def progress(self, frames_done: float, activity: str) -> None:
        """Receive an estimate of how many frames' worth of the work is done."""

    def iteration(
        self, scalars: Mapping[str, float], kinematics: Tensor, std: Tensor | None = None
    ) -> None:
        """Receive an iteration's figures, flow (4, y, x) and error bars (2, y, x), at any size."""

    def checkpoint(self, state: State) -> None:
        """Receive the state to resume from. It is stored with the piece that is yielded next."""

    def resumed(self) -> State | None:
        """Return the checkpoint to resume from, with its tensors on the CPU. None starts afresh."""
        return None


class Method(Protocol):
    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        """Yield the flow at every frame, in order, piece by piece as it is finished.

        The frames are one sequence, whose `intervals` need not be equal. A method that gives no
        checkpoint is resumed from its start. `Traits` lists what else a method can declare.
        """


@dataclass(frozen=True)
class Traits:
    """What a method can take and what it needs. It declares each by an attribute of that name."""

    takes_pairs: bool = False
    """Whether it gets all `paired` frames at once, and yields one record for each pair."""
    takes_vectors: bool = False
    """Whether its input may be velocity fields."""
    takes_observations: bool = False
    """Whether it assimilates `frames.observations`."""
    takes_tiles: bool = True
    """Whether a large frame may be split into tiles."""
    bulk: int = 1
    """Its memory for a pixel, as a multiple of 4D-Var's."""
    lead: int = 2
    """Its spin-up, in frames: it starts so much earlier if it starts within a sequence."""

    @staticmethod
    def of(method: object) -> "Traits":
        return Traits(**{key: getattr(method, key, usual) for key, usual in vars(Traits()).items()})


def flow_at(
    frames: Frames,
    start: int,
    kinematics: Tensor,
    settings: Mapping[str, Any] | None = None,
    std: Tensor | None = None,
) -> Flow:
    """Return the result for the frames from `start` on: one record each, or one for each pair.

    `kinematics` (time, 4, y, x) holds u, v, vorticity and divergence, and `std` the error bars of
    u and v, per step between the frames used. The result is per frame of the input.
    """

    def per_frame(per_step: Tensor) -> Tensor:
        return torch.where(frames.fluid, per_step / frames.step, torch.nan)

    stop = start + len(kinematics) * (1 + frames.paired)
    values = per_frame(kinematics)
    images = frames.load(start, stop)
    empty = without_tracer(images) if frames.vectors is None else torch.zeros_like(images).bool()
    unseen, empty = (
        part.unflatten(0, (len(values), -1)).any(1) for part in (images.isnan() | empty, empty)
    )
    if std is not None and empty.any():
        std = std.hypot(least_deviation(empty, frames.step * values[:, :2]))
    flag = torch.where(unseen, Flag.FILLED_IN, Flag.SEEN)
    return Flow(
        time=time_tensor(frames.part(start, stop).record_times, values.device),
        velocity=values[:, :2],
        vorticity=values[:, 2],
        divergence=values[:, 3],
        flag=torch.where(frames.fluid, flag, Flag.NO_FLUID).to(torch.int8),
        velocity_std=None if std is None else per_frame(std),
        settings=() if settings is None else (dict(settings),),
    )


make_flow = flow_at
"""Its name at the top level of the package."""


def with_checkpoints(
    run: Callable[[State | None], Steps], observer: Observer, generator: torch.Generator
) -> Iterator[Flow]:
    """Return the pieces of a run, which gets the state to resume from on the device, or None.

    If that state has the key `random`, the generator is set to it first.
    """
    with torch.inference_mode(False):
        resumed = _on_device(observer.resumed(), generator.device)
    if resumed and "random" in resumed:
        generator.set_state(resumed["random"])

    def stored(state: State | None, piece: Flow) -> Flow:
        if state is not None:
            observer.checkpoint(state)
        return piece

    # Unlike a generator, this holds on to nothing of a piece once it is taken.
    return starmap(stored, run(resumed))


def _on_device(value: Any, device: torch.device) -> Any:
    """A generator's state, under the key `random`, belongs on the CPU whatever its device."""
    if isinstance(value, dict):
        return {key: v if key == "random" else _on_device(v, device) for key, v in value.items()}
    if isinstance(value, list):
        return [_on_device(item, device) for item in value]
    return value.to(device) if isinstance(value, Tensor) else value
