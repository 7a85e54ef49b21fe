"""What every model of a flow's evolution offers."""

import math
from typing import Protocol

from torch import Tensor


class Dynamics(Protocol):
    """A model that moves states (..., 2, ky, kx) through time; see `fields.biot_savart`."""

    def advance(self, state: Tensor, duration: float) -> Tensor:
        """Return the state `duration` frames later. A negative duration goes back."""

    def suited_to(self, state: Tensor) -> "Dynamics":
        """Return the model with a time step fixed for states like this one.

        Its `advance` is then smooth in the state, and never waits on the device.
        """
        return self


def frame_by_frame(dynamics: Dynamics, state: Tensor, duration: float) -> Tensor:
    """Advance with a time step that is chosen anew at least once in each frame."""
    spans = math.ceil(abs(duration))
    for _ in range(spans):
        state = dynamics.suited_to(state).advance(state, duration / spans)
    return state


class Persistence(Dynamics):
    """The flow stays as it is: the model for flows that 2D physics does not describe."""

    def advance(self, state: Tensor, duration: float) -> Tensor:
        return state
