"""The time stepper for any tendency, with the choice of its step."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchassim.dynamics.base import frame_by_frame
from torchassim.dynamics.stability import Jacobian, random_flow
from torchassim.dynamics.tendency import Equations, adjoint_of, model_fault, move_to, tendency_of
from torchassim.dynamics.time_stepping import rk4, step_count
from torchassim.errors import InputError
from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.gradients import largest
from torchassim.fields.grid import SpectralGrid

_STABLE_RADIUS = 2.0
"""The largest |eigenvalue| x step. The scheme is stable up to 2.6 throughout the left half-plane;
the rest is a margin, for the error of the estimate and for a flow that speeds up."""
_MOST_STEPS = 2000
"""Per frame. Set by hand: with more, a fit would take days."""
_TRIAL_STEPS = 4
"""The error is measured after at most so many, a heuristic that lets stiff modes die out first."""
_SINGULAR_GAIN = 10.0
"""A derivative that is so many times the spectral radius is that of a kink. A heuristic."""


@dataclass(frozen=True, eq=False)
class RungeKutta:
    """Integrates ∂velocity/∂t = tendency(velocity) by the classical fourth-order scheme.

    The model sees and changes the modes within the two-thirds rule, drift and divergence included.
    The other modes stay as they are. Derivatives of any order are autograd's.
    """

    equations: Equations
    grid: SpectralGrid
    diverges: bool = True
    """False removes the divergence from the tendency, as a pressure would."""
    max_step: float | None = None
    """In frames. None takes the step that suits the state in hand, anew for each frame."""
    tolerance: float = 1e-3
    """The error of the time scheme per frame, relative to the RMS of the eddies. Set by hand to a
    tenth of the error of a good fit."""
    damping: Tensor | None = field(default=None, repr=False)
    """The rate (ky, kx) at which the model damps each mode, per frame. `suited_to` measures it."""
    singular: bool | None = None
    """Whether the model has no derivative at a uniform flow, as with |u| at rest. The derivative
    then counts as zero there, so that a fit can start. None lets `suited_to` find out."""

    def suited_to(self, state: Tensor) -> "RungeKutta":
        move_to(self.equations, state.device)
        states = state.detach().reshape(-1, *state.shape[-3:])
        with torch.no_grad():
            jacobian = self.jacobian(self._most_demanding(states))
            steps = self._allowed(jacobian.spectral_radius / _STABLE_RADIUS)
            steps = self._allowed(self._accurate_steps(jacobian.states, steps))
            singular = self.singular
            if singular is None and largest(self._is_uniform(states)):
                singular = self._is_singular(states, jacobian.spectral_radius)
            return replace(self, max_step=1 / steps, damping=jacobian.damping(), singular=singular)

    def advance(self, state: Tensor, duration: float) -> Tensor:
        if self.max_step is None:
            return frame_by_frame(self, state, duration)
        steps = step_count(duration, self.max_step)
        if duration >= 0 or self.damping is None:
            return rk4(state, self.rate, duration / steps, steps)
        # Undoing diffusion amplifies noise without bound, so going back gains a factor e at most.
        slowing = 1 / (-duration * self.damping).clamp_min(1)
        return rk4(state, lambda now: slowing * self.rate(now), duration / steps, steps)

    def rate(self, state: Tensor) -> Tensor:
        """Return ∂state/∂t. Where the model gives 0/0 for a uniform flow, that counts as zero."""
        uniform = self._is_uniform(state)
        velocity = velocity_of(state * self.modes, self.grid)
        if self.singular:
            velocity = torch.where(uniform, velocity.detach(), velocity)
        rate = tendency_of(self.equations, velocity, self.grid.spacing)
        return state_of(rate.masked_fill(uniform & rate.isnan(), 0), self.grid) * self.modes

    def jacobian(self, states: Tensor) -> Jacobian:
        """Return the derivative of the rate about states (n, 2, ky, kx), which must be finite."""
        jacobian = Jacobian(self.rate, self.grid, states, self.modes)
        if not jacobian.is_finite:
            speed = largest(velocity_of(jacobian.states, self.grid).abs())
            cause = f"for a flow of up to {speed:.3g} pixels per frame"
            raise model_fault(self.equations, f"returns NaN or infinite values {cause}.")
        return jacobian

    @cached_property
    def modes(self) -> Tensor:
        """1 for the coefficients (2, ky, kx) that the model sees and changes, otherwise 0."""
        resolved = self.grid.resolved
        return torch.stack(
            [resolved, resolved if self.diverges else resolved * (self.grid.k2 == 0)]
        )

    def _is_uniform(self, state: Tensor) -> Tensor:
        return (state.flatten(-2)[..., 1:] == 0).flatten(-2).all(-1)[..., None, None, None]

    def _most_demanding(self, states: Tensor) -> Tensor:
        """Return the fastest state and the one with the steepest gradients, to stand for all."""
        states = torch.where(states.isfinite(), states, 0) * self.modes
        if len(states) <= 2:
            return states
        speed = velocity_of(states, self.grid).square().sum(1)
        steepness = self.grid.to_physical(states * (self.grid.k2 > 0)).square().sum(1)
        return states.index_select(0, torch.stack([speed, steepness]).amax((2, 3)).argmax(1))

    def _accurate_steps(self, states: Tensor, steps: int) -> float:
        """Return the steps per frame that meet the tolerance, by halving a stable step."""
        trial = min(steps, _TRIAL_STEPS)
        coarse, fine = (rk4(states, self.rate, 1 / (n * steps), n * trial) for n in (1, 2))
        error, eddies, change = (
            velocity_of(part, self.grid).flatten(1).norm(dim=1)
            for part in (coarse - fine, states * (self.grid.k2 > 0), fine - states)
        )
        # An oscillation of the drift has no eddies, and changes by up to twice its amplitude.
        relative = (error / eddies.maximum(change / 2).clamp_min(1e-30)).nan_to_num(1.0, 1.0)
        return steps * max(1.0, largest(relative) * steps / trial / self.tolerance) ** 0.25

    def _allowed(self, steps: float) -> int:
        """Round a number of steps per frame up, and refuse one that is beyond reason."""
        if steps > _MOST_STEPS:
            raise model_fault(
                self.equations,
                f"needs {steps:.3g} time steps per frame to be stable and accurate on cells of "
                f"{max(self.grid.spacing):.3g} pixels, and the limit is {_MOST_STEPS}. "
                "Check its signs, and that its units are pixels and frames.",
            )
        return max(1, math.ceil(steps))

    def _is_singular(self, states: Tensor, spectral_radius: float) -> bool:
        """Return whether the adjoint at the uniform ones of the states is NaN or out of scale."""
        grid = self.grid
        uniform = velocity_of(states[self._is_uniform(states).flatten()], grid)
        weights = velocity_of(random_flow(grid, slope=1, seed=0), grid).expand_as(uniform)
        try:
            adjoint = adjoint_of(self.equations, uniform, weights, grid.spacing)
        except InputError:  # A filter needs no adjoint, and `check_equations` tells the others.
            return False
        limit = _SINGULAR_GAIN * max(spectral_radius, 1.0)
        return adjoint is not None and not adjoint.norm() <= limit * weights.norm()
