"""The weak-constraint cost of a trajectory, and the control that it is minimised in."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.fields.biot_savart import state_variance, velocity_of
from torchassim.priors.base import Gaussian, Prior


class DataTerm(Protocol):
    def cost(self, velocity: Tensor) -> Tensor:
        """Return minus the log likelihood of velocities (time, 2, y, x) on the state's grid."""


@dataclass(frozen=True)
class WeakConstraintCost:
    """J(x) = data(x) + Σₜ prior(xₜ)/T + Σₜ |xₜ₊₁ - M(xₜ)|²_Q / 2, for T states a frame apart.

    This is Papadakis and Mémin's (4), with the prior spread over the window instead of put on its
    first state, so that neither end of the window is special.
    """

    data: DataTerm
    prior: Prior
    background: Gaussian
    dynamics: Dynamics
    model_error: Gaussian

    def terms(self, states: Tensor, forecasts: Tensor) -> dict[str, Tensor]:
        """Return the parts of J, given the states and M of all but the last."""
        return {
            "data": self.data.cost(velocity_of(states, self.background.grid)),
            "prior": self.prior.energy(states, self.background).mean(),
            "model_error": self.model_error.energy(states[1:] - forecasts).sum(),
        }

    def forecasts(self, states: Tensor) -> Tensor:
        return self.dynamics.advance(states[:-1], 1.0) if len(states) > 1 else states[:0]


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
        grid, coupling = cost.background.grid, cost.model_error.precision
        seen = grid.area / state_variance(torch.ones_like(grid.k2), grid)
        own = information[:, None, None, None] * seen + cost.background.precision / len(reference)
        active = cost.background.variance > 0
        carry, spread, future = [], [], torch.zeros_like(coupling)
        for time in reversed(range(len(reference))):
            known = own[time] + future
            total = torch.where(active, known + coupling if time else known, math.inf)
            carry.append(coupling / total)
            spread.append((total * grid.multiplicity).rsqrt())
            future = known * carry[-1]
        self._carry = torch.stack(carry[::-1]).to(reference.dtype)
        self._spread = torch.stack(spread[::-1]).to(reference.dtype)

    def origin(self) -> Tensor:
        return torch.zeros_like(torch.view_as_real(self._reference))

    def trajectory(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """Return the states, and the forecasts from all but the last."""
        first, *kicked = (self._reference + self._spread * torch.view_as_complex(control)).unbind()
        states, forecasts = [first], []
        for state, carry, usual in zip(kicked, self._carry[1:], self._forecasts, strict=True):
            forecasts.append(self._cost.dynamics.advance(states[-1], 1.0))
            states.append(state + carry * (forecasts[-1] - usual))
        return torch.stack(states), torch.stack(forecasts) if forecasts else self._forecasts

    def cost(self, control: Tensor) -> Tensor:
        return torch.stack(list(self._cost.terms(*self.trajectory(control)).values())).sum()
