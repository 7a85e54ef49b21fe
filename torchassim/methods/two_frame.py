"""Methods that look at two frames at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchassim.dynamics.timing import per_pair
from torchassim.errors import Checked, between, integer
from torchassim.fields.kinematics import kinematics_of_velocity
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import UNKNOWN_STD, Observer, State, Steps, flow_at, with_checkpoints
from torchassim.motion.horn_schunck import horn_schunck
from torchassim.motion.lucas_kanade import stochastic_lucas_kanade
from torchassim.motion.raft import load_raft, raft
from torchassim.observations.alignment import both_frames
from torchassim.observations.contrast import standardise


class TwoFrameMethod(Checked, ABC):
    """Gives, at each frame, the velocity interpolated between the two pairs around it."""

    takes_pairs: ClassVar[bool] = True

    @abstractmethod
    def displacements(self, images: Tensor) -> Tensor:
        """Return (n, 2, y, x), between images (n + 1, y, x) or within pairs (n, 2, y, x).

        Two more channels, if there are any, are their variances. Those are averaged but not
        halved, since neighbouring pairs miss the same detail.
        """

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        return with_checkpoints(partial(self._run, frames, observer), observer, generator)

    def _run(self, frames: Frames, observer: Observer, resumed: State | None) -> Steps:
        count = max(1, frames.room // (2 * frames.shape[0] * frames.shape[1]))
        advance, shared = (2 * count, 0) if frames.paired else (count, 1)
        first, before = (resumed["next"], resumed["before"]) if resumed else (0, None)
        for start in range(first, len(frames) - 1, advance):
            part = frames.part(start, stop := min(start + advance + shared, len(frames)))
            observer.progress(start, f"frames {part.times[0]:g} to {part.times[-1]:g}")
            records = between = self._velocities(part)
            if not frames.paired:
                parts = [between[:1] if before is None else before, between]
                before = between[-1:].clone()
                around = torch.cat([*parts, before] if stop == len(frames) else parts)
                intervals = frames.intervals(max(start - 1, 0), stop)
                intervals = intervals[: start == 0] + intervals + intervals[-1:]
                records = _at_frames(around, intervals[: len(around)])
            fields = kinematics_of_velocity(records[:, :2].nan_to_num())
            std = records[:, 2:].sqrt().nan_to_num(UNKNOWN_STD) if records.shape[1] > 2 else None
            speed = float(between[:, :2].nan_to_num().square().sum(1).mean().sqrt())
            observer.iteration(
                {"flow/rms_speed": speed}, fields[-1], std if std is None else std[-1]
            )
            state = {"next": start + advance, "before": before}
            yield state, flow_at(frames, start, fields, std=std)

    def _velocities(self, frames: Frames) -> Tensor:
        """Return each pair's velocity per step, and any variance of it."""
        images = standardise(frames.load())[0]
        images = images.unflatten(0, (-1, 2)) if frames.paired else images
        between = self.displacements(images)
        intervals = per_pair(frames.intervals(), between)
        between = torch.cat([between[:, :2] / intervals, between[:, 2:] / intervals**2], dim=1)
        # A pair with a blank frame measures nothing, and must not halve its neighbour's answer.
        between[torch.add(*both_frames(images)).isnan().flatten(1).all(1)] = torch.nan
        return between


def _at_frames(between: Tensor, intervals: Sequence[float]) -> Tensor:
    """Interpolate from the middles of successive pairs to the frames that they share."""
    nearness = ~between.isnan() / per_pair(intervals, between)
    weighted = between.nan_to_num() * nearness
    return (weighted[:-1] + weighted[1:]) / (nearness[:-1] + nearness[1:])


@dataclass(frozen=True, kw_only=True)
class HornSchunck(TwoFrameMethod):
    """Multiresolution Horn-Schunck optical flow: the baseline, which knows no physics."""

    smoothness: float = between(1.2, low=0)
    """About the length, in pixels, that the flow is averaged over."""
    warps: int = integer(4, least=1)
    """Linearisations on each level of the pyramid."""
    iterations: int = integer(12, least=1)
    """Conjugate-gradient steps for each."""

    def displacements(self, images: Tensor) -> Tensor:
        return horn_schunck(images, self.smoothness, self.warps, self.iterations)


@dataclass(frozen=True, kw_only=True)
class StochasticLucasKanade(TwoFrameMethod):
    """Local least squares under location uncertainty, with error bars. It knows no physics."""

    window: float = between(2.0, low=0.5)
    """Standard deviation, in pixels, of the finest Gaussian window. Noise keeps it wider."""
    window_ratio: float = between(0.7, low=0, high=1)
    """What the window is multiplied by from one level to the next."""
    iterations: int = integer(2, least=1)
    """Warps on each level."""

    def displacements(self, images: Tensor) -> Tensor:
        return stochastic_lucas_kanade(images, self.window, self.window_ratio, self.iterations)


class Raft(TwoFrameMethod):
    """A network that was trained on rigid scenes, not on fluids. It has no error bars."""

    def __init__(self, weights: str | None) -> None:
        self._load = partial(load_raft, weights, "method.estimator_weights")
        self._network = None if weights is None else self._load()

    def displacements(self, images: Tensor) -> Tensor:
        self._network = self._network or self._load()
        return raft(images, self._network)
