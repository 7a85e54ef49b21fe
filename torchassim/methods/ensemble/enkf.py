"""The ensemble Kalman filters, which give the flow at each frame as it arrives."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torchassim.errors import boolean
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import UNKNOWN_STD, Observer, State, Steps, flow_at, with_checkpoints
from torchassim.methods.ensemble.restart import Tracker
from torchassim.methods.ensemble.settings import FilterSettings, Weights

_FRAMES_PER_ENTRY = 10  # A run keeps the chosen settings of one frame in so many, and of the last.


@dataclass(frozen=True, kw_only=True)
class EnKF(FilterSettings):
    """The ensemble Kalman filter with perturbed observations. It needs no settings."""

    lead: ClassVar[int] = 10

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        for flow in filter_frames(self, frames.singly(), observer, generator):
            done = frames.record_at(flow.time.item()) + 1
            observer.progress(done, f"frame {frames.times[done - 1]:g}")
            kept = done % _FRAMES_PER_ENTRY == 0 or done == len(frames)
            yield flow if kept else replace(flow, settings=())


@dataclass(frozen=True, kw_only=True)
class WEnKF(EnKF):
    """The weighted filter: the Kalman update proposes, and members are weighted and resampled."""

    tempering: bool = boolean(True)
    """Whether the weights take only as much of the likelihood as leaves most members alive."""

    @property
    def weights(self) -> Weights:
        return "tempered" if self.tempering else "full"


def filter_frames(
    method: EnKF, arrivals: Iterable[Frames], observer: Observer, generator: torch.Generator
) -> Iterator[Flow]:
    """Yield one record for each single frame. Until the filter has started, it is one late."""

    def run(resumed: State | None) -> Steps:
        tracker, waiting = Tracker(method, generator, resumed and resumed["tracker"]), None
        for frame in arrivals:
            time = frame.times[0]
            if resumed is not None and time < resumed["time"]:
                continue
            tracker.take(frame)
            if waiting is not None:
                yield None, _record(tracker, waiting, -1, observer)
            waiting = frame if tracker.cycle is None else None
            if waiting is None and (resumed is None or time > resumed["time"]):
                state = {"time": time, "tracker": tracker.saved()}
                yield state, _record(tracker, frame, 1, observer)
        if waiting is not None:
            yield None, _record(tracker, waiting, 1, observer)

    return with_checkpoints(run, observer, generator)


def _record(tracker: Tracker, frame: Frames, side: int, observer: Observer) -> Flow:
    """Return the flow at the first frame of the last pair (`side` -1), or at its second (1)."""
    if tracker.cycle is None:
        kinematics = torch.zeros(4, *frame.shape, device=frame.fluid.device)
        std = torch.full_like(kinematics[:2], UNKNOWN_STD)
    else:
        kinematics, std = tracker.cycle.estimate(side)
    figures = {"spread": float(std.square().sum(0)[frame.fluid].mean().sqrt()), **tracker.figures()}
    observer.iteration({f"filter/{name}": x for name, x in figures.items()}, kinematics, std)
    settings = {"frames": [frame.times[0]] * 2, **tracker.chosen_settings(), **figures}
    return flow_at(frame, 0, kinematics[None], settings, std[None])
