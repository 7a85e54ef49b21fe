"""The ensemble Kalman filters, which give the flow at each frame as it arrives."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torchassim.errors import require_boolean
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import UNKNOWN_STD, Observer, flow_at
from torchassim.methods.ensemble.restart import Tracker
from torchassim.methods.ensemble.settings import FilterSettings

_FRAMES_PER_ENTRY = 10
"""A whole run keeps the chosen settings of one frame in so many, and of the last."""


@dataclass(frozen=True, kw_only=True)
class EnKF(FilterSettings):
    """The ensemble Kalman filter with perturbed observations. It needs no settings."""

    lead: ClassVar[int] = 10

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        resumed = observer.resumed()
        last = 0 if resumed is None else frames.record_at(resumed["time"])
        flows = filter_frames(self, frames.part(last, len(frames)).singly(), observer, generator)
        for done, flow in enumerate(flows, start=last + 1 + (resumed is not None)):
            observer.progress(done, f"frame {frames.times[done - 1]:g}")
            kept = done % _FRAMES_PER_ENTRY == 0 or done == len(frames)
            yield flow if kept else replace(flow, settings=())

    def _follow(self, *arguments: Any) -> Iterator[Flow]:
        return filter_frames(self, *arguments)


@dataclass(frozen=True, kw_only=True)
class WEnKF(EnKF):
    """The weighted filter: the Kalman update proposes, and members are weighed and resampled."""

    tempering: bool = True
    """Whether the weights take only as much of the likelihood as leaves most members alive."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_boolean("method.tempering", self.tempering)

    @property
    def _weights(self) -> Literal["tempered", "full"] | None:
        return "tempered" if self.tempering else "full"


def filter_frames(
    method: EnKF, arrivals: Iterable[Frames], observer: Observer, generator: torch.Generator
) -> Iterator[Flow]:
    """Yield one record for each single frame. Until the filter has started, it is one late.

    If it is resumed, the first frame is that of the checkpoint, and has had its record.
    """
    tracker, resumed = Tracker(method, generator), observer.resumed()
    if resumed is not None:
        with torch.inference_mode(False):
            tracker.restore(resumed["tracker"])
    before: tuple[Tensor, float] | None = None
    waiting: list[Frames] = []
    for frame in arrivals:
        image, time = frame.load(), frame.times[0]
        if before is not None:
            # The start needs autograd, whatever mode the caller is in.
            with torch.inference_mode(False), torch.no_grad():
                tracker.take(torch.cat([before[0], image]), time, (time - before[1]) / frame.step)
        before = image, time
        if waiting:
            yield _record(tracker, waiting.pop(), -0.5, observer)
        if tracker.cycle is None:
            waiting.append(frame)
        elif resumed is None or time > resumed["time"]:
            observer.checkpoint({"time": time, "tracker": tracker.saved()})
            yield _record(tracker, frame, 0.5, observer)
    if waiting:
        yield _record(tracker, waiting.pop(), 0.5, observer)


def _record(tracker: Tracker, frame: Frames, offset: float, observer: Observer) -> Flow:
    """Return the flow at a frame that lies `offset` intervals from the middle of the last pair."""
    if tracker.cycle is None:
        kinematics = torch.zeros(4, *frame.shape, device=frame.fluid.device)
        std = torch.full_like(kinematics[:2], UNKNOWN_STD)
    else:
        with torch.no_grad():  # A closure may have parameters that ask for gradients.
            kinematics, std = tracker.cycle.estimate(offset)
    figures = {"spread": float(std.square().sum(0)[frame.fluid].mean().sqrt()), **tracker.figures()}
    observer.iteration(
        {f"filter/{name}": value for name, value in figures.items()}, kinematics, std
    )
    settings: dict[str, Any] = {
        "frames": [frame.times[0]] * 2,
        **tracker.chosen_settings(),
        **figures,
    }
    return flow_at(frame, 0, kinematics[None], settings, std[None])
