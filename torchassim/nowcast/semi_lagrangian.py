"""Following the fluid from one instant to another, and bringing images along."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import fill
from torchassim.fields.warp import sample


@dataclass(frozen=True)
class FrameWithVelocity:
    """One frame with its flow, in pixels and frames."""

    time: float
    image: Tensor
    """(y, x), NaN where unseen."""
    velocity: Tensor
    """(2, y, x), continued through any mask."""

    def path_to(self, other: "FrameWithVelocity") -> Tensor:
        return displacement(self.velocity[None], other.velocity[None], other.time - self.time)


@dataclass(frozen=True)
class Sweeping:
    """∂w/∂t + W·∇w = 0: the whole velocity w is carried by its large scales W.

    W is w under a Gaussian blur of `width` pixels. With W = w, and no pressure to hold them
    together, eddies would fly apart.
    """

    grid: SpectralGrid
    width: float

    def departures(self, states: Tensor, duration: float, on: SpectralGrid) -> Tensor:
        """Return the way back (n, 2, y, x) from each cell of a grid, in those cells."""
        carrier = velocity_of(states * self.grid.gaussian(self.width), self.grid, on)
        shift = duration * carrier / carrier.new_tensor(on.spacing[::-1])[:, None, None]
        return -sample(shift, -shift / 2)

    def advance(self, state: Tensor, duration: float) -> Tensor:
        grid, steps = self.grid, math.ceil(abs(duration))
        states = state.reshape(-1, *state.shape[-3:])
        for _ in range(steps):  # On cells of a pixel, interpolation hardly damps the waves.
            velocity = velocity_of(states, grid, grid.with_spacing(1.0))
            states = state_of(
                sample(velocity, self.departures(states, duration / steps, grid)), grid
            )
        return states.view_as(state)

    def suited_to(self, state: Tensor) -> "Sweeping":
        return self


def displacement(start: Tensor, end: Tensor, duration: float) -> Tensor:
    """Return how far the fluid at each pixel goes, while the velocity turns from one to the other.

    All three are (n, 2, y, x). This is the trapezoidal rule along the path, solved by iteration. A
    negative duration goes back in time.
    """
    shift = duration * start
    for _ in range(2):
        shift = duration / 2 * (start + sample(end, shift))
    return shift


def fetched(image: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Return an image (y, x) at x + shift (n, 2, y, x), and whether it is seen there.

    Where it is not, its values are continued smoothly.
    """
    unseen = image.isnan()
    values = (fill(image) if unseen.any() else image).expand(len(shift), 1, -1, -1)
    seen = F.pad((~unseen).to(shift.dtype), (1, 1, 1, 1)).expand(len(shift), 1, -1, -1)
    cover = sample(seen, F.pad(shift, (1, 1, 1, 1)))[:, 0, 1:-1, 1:-1]
    return sample(values, shift, "bicubic")[:, 0], cover > 0.5


def carried(image: Tensor, shift: Tensor) -> Tensor:
    """Return an image (y, x) at x + shift (1, 2, y, x), with NaN where it is not seen."""
    values, seen = fetched(image, shift)
    return torch.where(seen, values, torch.nan)[0]
