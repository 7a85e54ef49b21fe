"""Observations at points, such as probes, in the form in which the methods get them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class PointObservation:
    """Independent measurements, each of which depends on the velocity at a few points of its own.

    Places are in a method's pixels, velocities in those pixels per frame, and times are as
    `Frames.times`. The cost is half the sum of the squared residuals.
    """

    name: str
    """What messages call it."""
    time: Tensor
    """(measurement,), in double precision."""
    points: Tensor
    """(measurement, point, 2): x and y."""
    residual_of: Callable[[Tensor, Tensor], Tensor]
    """Takes the `numbers` of some measurements and the velocities at their points."""
    numbers: Tensor
    """(measurement,): the place of each among all that were given."""

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, chosen: Tensor) -> "PointObservation":
        """Return the measurements that a mask or some distinct indices choose."""
        time, points, numbers = (part[chosen] for part in (self.time, self.points, self.numbers))
        return replace(self, time=time, points=points, numbers=numbers)

    def between(self, start: float, stop: float) -> "PointObservation":
        """Return those from the time `start` to the time `stop`, both included."""
        return self[(self.time >= start) & (self.time <= stop)]

    def cropped(self, rows: slice, columns: slice) -> "PointObservation":
        """Return those that lie wholly within these pixels, counted from the first of them."""
        corner = self.points.new_tensor([columns.start, rows.start])
        size = self.points.new_tensor([columns.stop, rows.stop]) - corner
        moved = replace(self, points=self.points - corner)
        return moved[((moved.points >= -0.5) & (moved.points <= size - 0.5)).flatten(1).all(1)]

    def residual(self, velocity: Tensor) -> Tensor:
        """Return (predicted - measured) / std as (measurement, value).

        `velocity` (measurement, point, 2) may be on any device, and the result is on the same.
        """
        return self.residual_of(self.numbers, velocity)

    def linearised(self, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residual, and its Jacobian (measurement, value, point, 2), by autograd.

        Where there is no derivative, as for a speed at rest, the Jacobian is 0.
        """
        with torch.inference_mode(False), torch.enable_grad():
            velocity = velocity.detach().clone().requires_grad_()
            residual = self.residual(velocity)
            rows = [
                torch.autograd.grad(value.sum(), velocity, retain_graph=True)[0]
                for value in residual.unbind(1)
            ]
        return residual.detach(), torch.stack(rows, dim=1).nan_to_num(0, 0, 0)
