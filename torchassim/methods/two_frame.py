"""Methods that look at two frames at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.errors import require_between, require_integer
from torchassim.fields.kinematics import kinematics_of_velocity
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import UNKNOWN_STD, Observer, flow_at
from torchassim.motion.horn_schunck import horn_schunck
from torchassim.motion.lucas_kanade import stochastic_lucas_kanade
from torchassim.observations.contrast import standardise

_PIXELS_PER_BATCH = 2**20


def pairwise_flow(
    frames: Frames, displacements: Callable[[Tensor], Tensor], observer: Observer
) -> Iterator[Flow]:
    """Yield the mean of the two mid-point displacements around each frame.

    `displacements` takes images (n + 1, y, x) to the n displacements (n, 2, y, x) between them. Two
    more channels, if it gives them, are their variances. Those are averaged but not halved, since
    neighbouring pairs miss the same detail.
    """
    count = max(1, _PIXELS_PER_BATCH // (frames.shape[0] * frames.shape[1]))
    before = None
    for start in range(0, len(frames) - 1, count):
        stop = min(start + count + 1, len(frames))
        observer.progress(start, f"frames {frames.times[start]} to {frames.times[stop - 1]}")
        images = standardise(frames.load(start, stop))[0]
        between = displacements(images)
        speed = float(between[:, :2].square().sum(1).mean().sqrt())
        # A pair with a blank frame measures nothing, and must not halve its neighbour's answer.
        between[(images[:-1] + images[1:]).isnan().flatten(1).all(1)] = torch.nan
        parts = [between[:1] if before is None else before, between]
        before = between[-1:]
        around = torch.cat([*parts, before] if stop == len(frames) else parts)
        mean = torch.stack([around[:-1], around[1:]]).nanmean(0)
        kinematics = kinematics_of_velocity(mean[:, :2].nan_to_num())
        std = mean[:, 2:].sqrt().nan_to_num(UNKNOWN_STD) if mean.shape[1] > 2 else None
        scalars = {"flow/rms_speed": speed}
        observer.iteration(scalars, kinematics[-1], None if std is None else std[-1])
        yield flow_at(frames, start, kinematics, std=std)


@dataclass(frozen=True, kw_only=True)
class HornSchunck:
    """Multiresolution Horn-Schunck optical flow: the baseline, which knows no physics."""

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
