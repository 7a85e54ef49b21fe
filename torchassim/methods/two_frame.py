"""Methods that look at two frames at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.errors import require, require_integer, require_number
from torchassim.fields.kinematics import kinematics_of_velocity
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer, flow_at
from torchassim.motion.horn_schunck import horn_schunck
from torchassim.observations.contrast import standardise

_PIXELS_PER_BATCH = 2**20


def pairwise_flow(
    frames: Frames, displacements: Callable[[Tensor], Tensor], observer: Observer
) -> Iterator[Flow]:
    """Yield the mean of the two mid-point displacements around each frame.

    `displacements` takes images (n + 1, y, x) to the n displacements between them.
    """
    count = max(1, _PIXELS_PER_BATCH // (frames.shape[0] * frames.shape[1]))
    before = None
    for start in range(0, len(frames) - 1, count):
        stop = min(start + count + 1, len(frames))
        observer.progress(start, f"frames {frames.times[start]} to {frames.times[stop - 1]}")
        images = standardise(frames.load(start, stop))[0]
        between = displacements(images)
        speed = float(between.square().sum(1).mean().sqrt())
        # A pair with a blank frame measures nothing, and must not halve its neighbour's answer.
        between[(images[:-1] + images[1:]).isnan().flatten(1).all(1)] = torch.nan
        parts = [between[:1] if before is None else before, between]
        before = between[-1:]
        around = torch.cat([*parts, before] if stop == len(frames) else parts)
        velocity = torch.stack([around[:-1], around[1:]]).nanmean(0).nan_to_num()
        kinematics = kinematics_of_velocity(velocity)
        observer.iteration({"flow/rms_speed": speed}, kinematics[-1])
        yield flow_at(frames, start, kinematics)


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
        require(self.smoothness is not None, "method.smoothness", None, "a number")
        require_number("method.smoothness", self.smoothness, 0, strict=True)
        require_integer("method.warps", self.warps, 1)
        require_integer("method.iterations", self.iterations, 1)

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        def displacements(images: Tensor) -> Tensor:
            return horn_schunck(images, self.smoothness, self.warps, self.iterations)

        return pairwise_flow(frames, displacements, observer)
