"""Methods that look at two frames at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchassim.dynamics.timing import per_pair
from torchassim.errors import require_between, require_integer
from torchassim.fields.kinematics import kinematics_of_velocity
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import UNKNOWN_STD, Observer, flow_at
from torchassim.motion.horn_schunck import horn_schunck
from torchassim.motion.lucas_kanade import stochastic_lucas_kanade
from torchassim.motion.raft import load_raft, raft
from torchassim.observations.alignment import both_frames
from torchassim.observations.contrast import standardise


def pairwise_flow(
    frames: Frames, displacements: Callable[[Tensor], Tensor], observer: Observer
) -> Iterator[Flow]:
    """Yield, at each frame, the velocity interpolated between the two pairs around it.

    `displacements` takes images (n + 1, y, x) to the n displacements (n, 2, y, x) between them, and
    for `paired` frames it takes (n, 2, y, x). Two more channels, if it gives them, are their
    variances. Those are averaged but not halved, since neighbouring pairs miss the same detail.
    """
    count = max(1, frames.room // (2 * frames.shape[0] * frames.shape[1]))
    advance, shared = (2 * count, 0) if frames.paired else (count, 1)
    resumed = observer.resumed() or {"next": 0, "before": None}
    before = None if resumed["before"] is None else resumed["before"].to(frames.fluid.device)
    for start in range(resumed["next"], len(frames) - 1, advance):
        stop = min(start + advance + shared, len(frames))
        observer.progress(start, f"frames {frames.times[start]:g} to {frames.times[stop - 1]:g}")
        records = between = _velocities(frames.part(start, stop), displacements)
        if not frames.paired:
            parts = [between[:1] if before is None else before, between]
            before = between[-1:].clone()
            around = torch.cat([*parts, before] if stop == len(frames) else parts)
            intervals = frames.intervals(max(start - 1, 0), stop)
            intervals = intervals[: start == 0] + intervals + intervals[-1:]
            records = _at_frames(around, intervals[: len(around)])
        kinematics = kinematics_of_velocity(records[:, :2].nan_to_num())
        std = records[:, 2:].sqrt().nan_to_num(UNKNOWN_STD) if records.shape[1] > 2 else None
        speed = float(between[:, :2].nan_to_num().square().sum(1).mean().sqrt())
        scalars = {"flow/rms_speed": speed}
        observer.iteration(scalars, kinematics[-1], None if std is None else std[-1])
        observer.checkpoint({"next": start + advance, "before": before})
        yield flow_at(frames, start, kinematics, std=std)


def _velocities(frames: Frames, displacements: Callable[[Tensor], Tensor]) -> Tensor:
    """Return each pair's velocity per step, and any variance of it."""
    images = standardise(frames.load())[0]
    images = images.unflatten(0, (-1, 2)) if frames.paired else images
    between = displacements(images)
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
class HornSchunck:
    """Multiresolution Horn-Schunck optical flow: the baseline, which knows no physics."""

    takes_pairs: ClassVar[bool] = True

    smoothness: float = 1.2
    """About the length, in pixels, that the flow is averaged over."""
    warps: int = 4
    """Linearisations on each level of the pyramid."""
    iterations: int = 12
    """Conjugate-gradient steps for each."""

    def __post_init__(self) -> None:
        require_between("method.smoothness", self.smoothness, 0)
        require_integer("method.warps", self.warps, 1)
        require_integer("method.iterations", self.iterations, 1)

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        def displacements(images: Tensor) -> Tensor:
            return horn_schunck(images, self.smoothness, self.warps, self.iterations)

        return pairwise_flow(frames, displacements, observer)


@dataclass(frozen=True, kw_only=True)
class StochasticLucasKanade:
    """Local least squares under location uncertainty, with error bars. It knows no physics."""

    takes_pairs: ClassVar[bool] = True

    window: float = 2.0
    """Standard deviation, in pixels, of the finest Gaussian window. Noise keeps it wider."""
    window_ratio: float = 0.7
    """What the window is multiplied by from one level to the next."""
    iterations: int = 2
    """Warps on each level."""

    def __post_init__(self) -> None:
        require_between("method.window", self.window, 0.5)
        require_between("method.window_ratio", self.window_ratio, 0, 1)
        require_integer("method.iterations", self.iterations, 1)

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        def displacements(images: Tensor) -> Tensor:
            found = stochastic_lucas_kanade(images, self.window, self.window_ratio, self.iterations)
            return torch.cat(found, dim=1)

        return pairwise_flow(frames, displacements, observer)


class Raft:
    """A network that was trained on rigid scenes, not on fluids. It has no error bars."""

    takes_pairs = True

    def __init__(self, weights: str | None) -> None:
        self._weights = weights
        self._network = None if weights is None else self._load()

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        network = self._network = self._network or self._load()
        return pairwise_flow(frames, lambda images: raft(images, network), observer)

    def _load(self) -> torch.nn.Module:
        return load_raft(self._weights, "method.estimator_weights")
