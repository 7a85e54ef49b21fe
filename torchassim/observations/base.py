"""What all observations share: each is linearised to a quadratic cost, and those are summed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchassim.dynamics.timing import Timing
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid


class Quadratic(ABC):
    """Minus a log likelihood, to second order in the velocities (state, 2, y, x) on a grid."""

    @abstractmethod
    def cost(self, velocity: Tensor) -> Tensor:
        """Return its value, which autograd can differentiate once."""

    @abstractmethod
    def slope(self, velocity: Tensor) -> Tensor:
        """Return its gradient, as a new tensor."""

    @abstractmethod
    def add_curvature(self, change: Tensor, total: Tensor) -> Tensor:
        """Add the Hessian times a change of the velocities to `total`, and return that."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """Return the curvature (y, x) that a preconditioner should assume of one component."""

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return _Sum(self, other)


@dataclass(frozen=True)
class _Sum(Quadratic):
    first: Quadratic
    second: Quadratic

    def cost(self, velocity: Tensor) -> Tensor:
        return self.first.cost(velocity) + self.second.cost(velocity)

    def slope(self, velocity: Tensor) -> Tensor:
        return self.first.slope(velocity).add_(self.second.slope(velocity))

    def add_curvature(self, change: Tensor, total: Tensor) -> Tensor:
        return self.second.add_curvature(change, self.first.add_curvature(change, total))

    def diagonal(self) -> Tensor:
        return self.first.diagonal() + self.second.diagonal()


@dataclass(frozen=True)
class Composed(Quadratic):
    """A quadratic cost of a linear function of the velocities."""

    data: Quadratic

    @abstractmethod
    def observe(self, velocity: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, values: Tensor) -> Tensor: ...

    def cost(self, velocity: Tensor) -> Tensor:
        return self.data.cost(self.observe(velocity))

    def slope(self, velocity: Tensor) -> Tensor:
        return self.adjoint(self.data.slope(self.observe(velocity)))

    def add_curvature(self, change: Tensor, total: Tensor) -> Tensor:
        seen = self.observe(change)
        return total.add_(self.adjoint(self.data.add_curvature(seen, torch.zeros_like(seen))))

    def diagonal(self) -> Tensor:
        return self.data.diagonal()


@dataclass(frozen=True)
class Estimate:
    """The flow about which an outer loop linearises, in pixels and steps."""

    canvas: Canvas
    grid: SpectralGrid
    timing: Timing
    velocity: Tensor
    """(state, 2, y, x)"""
    at_frames: Callable[[], Tensor]
    """Returns the velocities that the dynamics give at the frames of a sequence."""
    carried: bool
    """Whether those dynamics carry a small change of the flow along the paths."""
    information: float
    """The precision of one velocity component per unit area, from the images or the vectors."""
    error: Callable[[], float]
    """Returns the RMS vector error that those alone would leave."""
    unresolved: float = 0.0
    """The mean square speed of the waves that are too short for the grid, if that is known."""


class Observation(Protocol):
    """What is known of the flow beside the images or the vectors, such as a wall or a probe."""

    def linearise(self, about: Estimate) -> Quadratic | None:
        """Return its cost near an estimate, or None if it says nothing."""


def linearise_all(observations: Iterable[Observation], about: Estimate) -> list[Quadratic]:
    return [term for each in observations if (term := each.linearise(about)) is not None]
