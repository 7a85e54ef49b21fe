"""The two dynamics of a local fit. Each brings a state and the next to the frame between them."""

import torch
from torch import Tensor

from torchassim.dynamics.timing import Timing, per_pair
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.interpolation import Shift
from torchassim.fields.warp import sample

_LONGEST_SHIFT = 10.0
"""Cells. It bounds the work where a fit runs wild, far from any data."""


class InPlace:
    """Persistence: the flow stays where it is."""

    coherence = 1.0
    """How alike a wave is in two successive states, at one place, if the model holds."""

    def __call__(self, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """Return all the states (state, 2, y, x) but the last, and all but the first."""
        return velocity[:-1], velocity[1:]

    def adjoint(self, earlier: Tensor, later: Tensor) -> Tensor:
        states = torch.cat([earlier, later[-1:]])
        states[1:-1] += later[:-1]
        return states

    def ends(self, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """Return the velocities (1, 2, y, x) at the first frame and at the last."""
        return velocity[:1], velocity[-1:]


class Advection(InPlace):
    """The whole velocity, divergence included, is carried along the paths of a given flow."""

    coherence = 0.8
    """Transport turns the phases by an amount that differs from place to place. This value, which
    only the preconditioner uses, gave the fewest iterations on simulated channel flow."""

    def __init__(self, velocity: Tensor, grid: SpectralGrid, timing: Timing) -> None:
        cell = velocity.new_tensor(grid.spacing[::-1])[:, None, None]
        half = velocity * per_pair(timing.intervals, velocity) / (2 * cell)
        half = half.clamp(-_LONGEST_SHIFT, _LONGEST_SHIFT)
        # A state is the velocity at the middle of a path, which is where it must be looked up.
        self._back, self._forth = -sample(half, -half), sample(half, half)
        self._earlier, self._later = Shift(self._back[:-1]), Shift(self._forth[1:])

    def __call__(self, velocity: Tensor) -> tuple[Tensor, Tensor]:
        return self._earlier(velocity[:-1]), self._later(velocity[1:])

    def adjoint(self, earlier: Tensor, later: Tensor) -> Tensor:
        return super().adjoint(self._earlier.adjoint(earlier), self._later.adjoint(later))

    def ends(self, velocity: Tensor) -> tuple[Tensor, Tensor]:
        return Shift(self._forth[:1])(velocity[:1]), Shift(self._back[-1:])(velocity[-1:])


def at_frames(model: InPlace, velocity: Tensor, timing: Timing) -> Tensor:
    """Return the velocities at all the frames of a sequence, from those between them."""
    first, last = model.ends(velocity)
    return torch.cat([first, timing.between_pairs(*model(velocity)), last])
