"""The weak-constraint cost of a trajectory, and the control in which it is minimised."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics, Persistence
from torchassim.dynamics.timing import Timing, advance_each, model_errors, per_pair
from torchassim.fields.biot_savart import drift_of, state_variance, velocity_of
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


class Control:
    """A change of variables, about a reference trajectory x̄, in which J is close to |z|²/2:

        xₜ = x̄ₜ + carryₜ (M(xₜ₋₁) - M(x̄ₜ₋₁)) + spreadₜ zₜ.

    If the images told as much everywhere and M only turned phases, each mode would be a scalar
    Markov chain, and this would be its posterior: `carry` and `spread` come from the backward
    information filter. Modes that the images see well have carry near 0, and each state is its
    own control. Modes that they hardly see have carry near 1, and the model is rolled out.
    """

    def __init__(
        self,
        cost: WeakConstraintCost,
        reference: Tensor,
        information: Tensor,
        sequential_rollout: bool = True,
        diverges: bool = True,
    ) -> None:
        """`information` (time,) is the data's precision of a velocity component per unit area.

        Without `sequential_rollout`, M in the change of variables is only the transport by the
        drift. J is the same, and all its forecasts are one batch, but it is less close to |z|²/2.
        Unless it `diverges`, z has no room for a divergence, which the prior must then rule out.
        """
        self._cost, self._reference, self.terms = cost, reference, cost.terms
        self._sequential_rollout = sequential_rollout and not isinstance(cost.dynamics, Persistence)
        grid, spans = cost.background.grid, cost.timing.spans
        seen = grid.area / state_variance(torch.ones_like(grid.k2), grid)
        of_prior = cost.background.precision / cost.timing.chain
        own = information[:, None, None, None] * seen + of_prior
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
        if spans and not sequential_rollout and not isinstance(cost.dynamics, Persistence):
            travel = per_pair(spans, reference) * drift_of(reference[:-1])
            self._carry[1:, :1] *= torch.exp(-1j * (travel * grid.k).sum(1, keepdim=True))
        # z holds only the modes that the state has: a third of those stored, or a sixth.
        places = grid.resolved_places
        self._modes = torch.cat([places, grid.k2.numel() + (places if diverges else places[:1])])
        self._spread = self._packed(torch.stack(spread[::-1]).to(reference.dtype))
        self._packed_carry = self._packed(self._carry).unbind()

    def origin(self) -> Tensor:
        return torch.zeros_like(torch.view_as_real(self._spread))

    def trajectory(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """Return the states, and the forecasts from all but the last."""
        kicks = self._spread * torch.view_as_complex(control)
        if not (spans := self._cost.timing.spans):
            return self._moved(kicks), self._forecasts
        if not self._sequential_rollout:
            changes = list(kicks.unbind())
            for time in range(1, len(changes)):
                changes[time] = changes[time].addcmul(self._packed_carry[time], changes[time - 1])
            moved = self._moved(torch.stack(changes))
            return moved, self._cost.forecasts(moved)
        first, *kicked = self._moved(kicks).unbind()
        states, forecasts = [first], []
        for state, carry, usual, span in zip(
            kicked, self._carry[1:], self._forecasts, spans, strict=True
        ):
            forecasts.append(self._cost.dynamics.advance(states[-1], span))
            states.append(state + carry * (forecasts[-1] - usual))
        return torch.stack(states), torch.stack(forecasts)

    def _packed(self, states: Tensor) -> Tensor:
        return states.flatten(1).index_select(1, self._modes)

    def _moved(self, changes: Tensor) -> Tensor:
        flat = self._reference.flatten(1)
        places = self._modes.expand_as(changes)
        return flat.scatter_add(1, places, changes).view_as(self._reference)

    @cached_property
    def _forecasts(self) -> Tensor:
        with torch.no_grad():
            return self._cost.forecasts(self._reference)

    def cost(self, control: Tensor) -> Tensor:
        return torch.stack(list(self.terms(*self.trajectory(control)).values())).sum()
