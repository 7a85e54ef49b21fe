"""The input type: a sequence of grey images, read as it is needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchassim.errors import InputError

_SMALLEST_SIDE = 8


class ImageSource(Protocol):
    """Gives floating-point grey images (y, x) of one shape, by number."""

    def __getitem__(self, index: int, /) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Frames:
    """Evenly spaced images of a fluid. `torchassim.read` makes them; its fields are internal."""

    source: ImageSource
    indices: range
    """The images of the source that are used. Their numbers are the times of the result."""
    fluid: Tensor
    """(y, x), false where there is no fluid."""
    visible: Tensor
    """(y, x), false where something hides the fluid in every frame."""
    name: str = "the input"

    def __post_init__(self) -> None:
        if min(self.shape) < _SMALLEST_SIDE:
            raise InputError(
                f"{self.name} has frames of {self.shape[1]}x{self.shape[0]} pixels. They must be "
                f"at least {_SMALLEST_SIDE} each way, in the order (time, y, x)."
            )

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def shape(self) -> tuple[int, int]:
        """The (rows, columns) of a frame."""
        return self.fluid.shape[0], self.fluid.shape[1]

    @property
    def times(self) -> Sequence[int]:
        """Each frame's number in the input, from 0."""
        return self.indices

    def to(self, device: torch.device) -> "Frames":
        """Return the same frames, to be loaded onto this device."""
        return replace(self, fluid=self.fluid.to(device), visible=self.visible.to(device))

    def singly(self) -> Iterator["Frames"]:
        """Yield each frame alone."""
        return (replace(self, indices=self.indices[n : n + 1]) for n in range(len(self)))

    def load(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return these frames as (time, y, x) on the device, with NaN where no fluid is seen.

        A frame of one grey level, such as a missed flash, shows nothing.
        """
        images = torch.stack([self.source[index] for index in self.indices[start:stop]])
        images = images.to(self.fluid.device)
        seen, axes = self.fluid & self.visible & images.isfinite(), (-2, -1)
        brightest = torch.where(seen, images, -torch.inf).amax(axes, keepdim=True)
        darkest = torch.where(seen, images, torch.inf).amin(axes, keepdim=True)
        return torch.where(seen & (brightest > darkest), images, torch.nan)
