"""The input type: a sequence of grey images, read as it is needed."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median_low
from typing import TYPE_CHECKING, Protocol, cast

import torch
from torch import Tensor

from torchassim.errors import InputError
from torchassim.points import PointObservation

if TYPE_CHECKING:
    from torchassim.io.scene import Scene

SMALLEST_SIDE = 8


class ImageSource(Protocol):
    """Gives floating-point grey images (y, x) of one shape, by number, with NaN where unseen."""

    def __getitem__(self, index: int, /) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Frames:
    """Images of a fluid, on square pixels. `torchassim.read` makes them.

    Of the fields, only `times` is public.
    """

    source: ImageSource
    indices: Sequence[int]
    """The images of the source that are used."""
    times: Sequence[float]
    """Each frame's number in the input, from 0. Absent frames count too."""
    fluid: Tensor
    """(y, x), false where there is never any fluid."""
    name: str = "the input"
    step: float = 1
    """The usual time from one of these frames to the next: the unit of time inside a method."""
    paired: bool = False
    """Whether frames (0, 1), (2, 3), ... are separate pairs."""
    remove_still: bool = False
    """Whether a run should look for a background that stands still, and take it out."""
    correct: Callable[[Tensor], Tensor] | None = None
    """What then takes it out of loaded images."""
    vectors: Callable[[int], Tensor] | None = None
    """Gives the velocity (2, y, x) per frame, if that is the input. The images are its speed."""
    room: int = 2**21
    """How many pixels a frame may have, for a window of 4D-Var to fit the memory."""
    observations: tuple[PointObservation, ...] = ()
    """What was measured beside the images, at any time. A method takes those within its frames."""

    def __post_init__(self) -> None:
        require_sides(self.name, self.shape)

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def scene(self) -> "Scene":
        """The input behind frames that `read` made, with its masks, coordinates and units."""
        if not hasattr(self.source, "units"):
            raise InputError(f"{self.name} has no coordinates. Give frames from torchassim.read.")
        return cast("Scene", self.source)

    @property
    def shape(self) -> tuple[int, int]:
        """The (rows, columns) of a frame."""
        return self.fluid.shape[0], self.fluid.shape[1]

    @property
    def record_times(self) -> Sequence[float]:
        """The times of the result: those of the frames, or the middle of each pair."""
        if not self.paired:
            return self.times
        return [(a + b) / 2 for a, b in zip(self.times[::2], self.times[1::2], strict=True)]

    def record_at(self, time: float) -> int:
        """Return the place of a time among `record_times`."""
        return (bisect_right(self.times, time) - 1) // (1 + self.paired)

    def intervals(self, start: int = 0, stop: int | None = None) -> tuple[float, ...]:
        """Return the time within each pair of these frames, in steps: 1 if they are even."""
        between = tuple((b - a) / self.step for a, b in pairwise(self.times[start:stop]))
        return between[::2] if self.paired else between

    def to(self, device: torch.device) -> "Frames":
        """Return the same frames, to be loaded onto this device."""
        return replace(self, fluid=self.fluid.to(device))

    def part(self, start: int, stop: int) -> "Frames":
        """Return some of the frames, with the same step."""
        return replace(self, indices=self.indices[start:stop], times=self.times[start:stop])

    def sequence(self, start: int, stop: int) -> "Frames":
        """Return some of the frames as one sequence, with a step of its own."""
        return replace(
            self.part(start, stop), step=usual_step(self.times[start:stop]), paired=False
        )

    def singly(self) -> Iterator["Frames"]:
        """Yield each frame alone."""
        return (self.part(n, n + 1) for n in range(len(self)))

    def load(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return these frames as (time, y, x) on the device, with NaN where no fluid is seen."""
        images = torch.stack([self.source[index] for index in self.indices[start:stop]])
        if self.vectors is not None:
            return torch.where(self.fluid, images.to(self.fluid.device), torch.nan)
        images = seen_part(images.to(self.fluid.device), self.fluid)
        return images if self.correct is None else self.correct(images)

    def load_vectors(self) -> Tensor:
        """Return the velocities (time, 2, y, x) per step, in the same way."""
        assert self.vectors is not None, "These frames are images."
        velocity = torch.stack([self.vectors(index) for index in self.indices])
        return torch.where(self.fluid, self.step * velocity.to(self.fluid.device), torch.nan)


def require_sides(name: str, shape: tuple[int, int]) -> None:
    if min(shape) < SMALLEST_SIDE:
        raise InputError(
            f"{name} has frames of {shape[1]}x{shape[0]} pixels. They must be "
            f"at least {SMALLEST_SIDE} each way, in the order (time, y, x)."
        )


def usual_step(times: Sequence[float]) -> float:
    return median_low([b - a for a, b in pairwise(times)] or [1])


def seen_part(images: Tensor, region: Tensor) -> Tensor:
    """Return images (..., y, x) with NaN outside a region.

    A frame of one grey level, such as a missed flash, shows nothing.
    """
    seen, axes = region & images.isfinite(), (-2, -1)
    brightest = torch.where(seen, images, -torch.inf).amax(axes, keepdim=True)
    darkest = torch.where(seen, images, torch.inf).amin(axes, keepdim=True)
    return torch.where(seen & (brightest > darkest), images, torch.nan)
