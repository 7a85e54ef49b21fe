"""The weak-constraint cost of a trajectory."""

from dataclasses import dataclass

from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.dynamics.timing import Timing, advance_each, model_errors
from torchassim.fields.biot_savart import velocity_of
from torchassim.observations.base import Quadratic
from torchassim.priors.base import Energy, Gaussian


@dataclass(frozen=True)
class WeakConstraintCost:
    """J(x) = data(x) + Σₜ prior(xₜ)/T + Σₜ |xₜ₊₁ - M(xₜ)|²_Q / 2, for a chain of T states.

    This is Papadakis and Mémin's (4), with the prior spread over the window instead of put on its
    first state, so that neither end of the window is special. Separate pairs are chains of one.
    """

    data: Quadratic
    prior: Energy
    background: Gaussian
    dynamics: Dynamics
    model_error: Gaussian
    timing: Timing

    def terms(self, states: Tensor, forecasts: Tensor) -> dict[str, Tensor]:
        """Return the parts of J, given the states and M of all but the last."""
        errors = model_errors(states, forecasts, self.timing.spans)
        return {
            "data": self.data.cost(velocity_of(states, self.background.grid)),
            "prior": self.prior.energy(states, self.background).sum() / self.timing.chain,
            "model_error": self.model_error.energy(errors).sum(),
        }

    def forecasts(self, states: Tensor) -> Tensor:
        return advance_each(self.dynamics, states, self.timing.spans)
