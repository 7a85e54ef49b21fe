"""Following the fluid from one instant to another, and bringing images along."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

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
