"""The weak-constraint cost of a trajectory, and the control that it is minimised in."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.fields.biot_savart import state_variance, velocity_of
from torchassim.methods.timing import Timing, advance_each, model_errors
from torchassim.priors.base import Energy, Gaussian


class DataTerm(Protocol):
    def cost(self, velocity: Tensor) -> Tensor:
        """Return minus the log likelihood of velocities (time, 2, y, x) on the state's grid."""


@dataclass(frozen=True)
class WeakConstraintCost:
    """J(x) = data(x) + Σₜ prior(xₜ)/T + Σₜ |xₜ₊₁ - M(xₜ)|²_Q / 2, for a chain of T states.

    This is Papadakis and Mémin's (4), with the prior spread over the window instead of put on its
    first state, so that neither end of the window is special. Separate pairs are chains of one.
    """

    data: DataTerm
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


class Control:
    """A change of variables, about a reference trajectory x̄, in which J is close to |z|²/2:

        xₜ = x̄ₜ + carryₜ (M(xₜ₋₁) - M(x̄ₜ₋₁)) + spreadₜ zₜ.

    If the images told as much everywhere and M only turned phases, each mode would be a scalar
    Markov chain, and this would be its posterior: `carry` and `spread` come from the backward
    information filter. Modes that the images see well have carry near 0, and each state is its
    own control. Modes that they hardly see have carry near 1, and the model is rolled out.
    """

    def __init__(self, cost: WeakConstraintCost, reference: Tensor, information: Tensor) -> None:
        """`information` (time,) is the data's precision of a velocity component per unit area."""
        self._cost, self._reference = cost, reference
        self._forecasts = cost.forecasts(reference)
        grid, spans = cost.background.grid, cost.timing.spans
        seen = grid.area / state_variance(torch.ones_like(grid.k2), grid)
        own = (
            information[:, None, None, None] * seen + cost.background.precision / cost.timing.chain
        )
        active = cost.background.variance > 0
        carry, spread, future = [], [], torch.zeros_like(own[0])
        for time in reversed(range(len(reference))):
            known = own[time] + future
            coupling = cost.model_error.precision / spans[time - 1] if time and spans else 0
            total = torch.where(active, known + coupling, math.inf)
            carry.append(coupling / total)
            spread.append((total * grid.multiplicity).rsqrt())
            future = known * carry[-1]
        self._carry = torch.stack(carry[::-1]).to(reference.dtype)
        self._spread = torch.stack(spread[::-1]).to(reference.dtype)

    def origin(self) -> Tensor:
        return torch.zeros_like(torch.view_as_real(self._reference))

    def trajectory(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """Return the states, and the forecasts from all but the last."""
        free = self._reference + self._spread * torch.view_as_complex(control)
        if not (spans := self._cost.timing.spans):
            return free, self._forecasts
        first, *kicked = free.unbind()
        states, forecasts = [first], []
        for state, carry, usual, span in zip(
            kicked, self._carry[1:], self._forecasts, spans, strict=True
        ):
            forecasts.append(self._cost.dynamics.advance(states[-1], span))
            states.append(state + carry * (forecasts[-1] - usual))
        return torch.stack(states), torch.stack(forecasts)

    def cost(self, control: Tensor) -> Tensor:
        return torch.stack(list(self._cost.terms(*self.trajectory(control)).values())).sum()
