"""Papadakis and Mémin's finite volumes for vorticity: Kurganov and Levy's central scheme."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.dynamics.closure import Closure, closure_rate, try_closure
from torchassim.dynamics.time_stepping import step_count, tvd_rk3
from torchassim.fields.biot_savart import drift_of, velocity_of
from torchassim.fields.grid import SpectralGrid

COURANT = 0.5
"""The largest sum of |velocity| x step / spacing over both axes that makes no new extremum."""
_AXES = (-1, -2)
"""Those of u and of v."""


def minmod(*slopes: Tensor) -> Tensor:
    """Return the slope that is nearest to 0 where all have one sign, and 0 elsewhere."""
    least, most = torch.stack(slopes).aminmax(dim=0)
    return least.clamp_min(0) + most.clamp_max(0)


def face_velocity(velocity: Tensor, axis: int) -> Tensor:
    """Equation (23): the cubic through four cells, at the face after each cell."""
    near = velocity + velocity.roll(-1, axis)
    return (9 * near - velocity.roll(1, axis) - velocity.roll(-2, axis)) / 16


def central_flux(values: Tensor, velocity: Tensor, axis: int) -> Tensor:
    """Equation (22), through the face after each cell, where the flow has this velocity."""
    ahead = values.roll(-1, axis) - values
    behind = ahead.roll(1, axis)
    half_slope = minmod(behind, (behind + ahead) / 4, ahead)
    before, after = values + half_slope, (values - half_slope).roll(-1, axis)
    return (velocity * (after + before) - velocity.abs() * (after - before)) / 2


def second_difference(values: Tensor, axis: int) -> Tensor:
    """One half of equation (24), at unit spacing. It is of fourth order."""
    near, far = (values.roll(n, axis) + values.roll(-n, axis) for n in (1, 2))
    return (16 * near - far - 30 * values) / 12


def tendency(values: Tensor, velocity: Tensor, viscosity: float, grid: SpectralGrid) -> Tensor:
    """Equation (21), for values (..., y, x) in a velocity (..., 2, y, x)."""
    total = torch.zeros_like(values)
    for axis, component in zip(_AXES, velocity.unbind(-3), strict=True):
        flux = central_flux(values, face_velocity(component, axis), axis)
        total = total - (flux - flux.roll(1, axis)) / grid.spacing[axis]
        if viscosity:
            total = total + viscosity / grid.spacing[axis] ** 2 * second_difference(values, axis)
    return total


@dataclass(frozen=True)
class CentralScheme:
    """The equations of `NavierStokes`, solved as in the paper.

    The drift, which the paper calls the transport component, is taken out, and put back as an
    exact shift. Vorticity gains no new extremum at the cells, at the price of some diffusion.
    """

    grid: SpectralGrid
    viscosity: float = 0.0
    max_step: float | None = None
    """In frames. None takes the stable step of the state in hand."""
    closure: Closure | None = None

    def suited_to(self, state: Tensor) -> "CentralScheme":
        if self.closure is not None:
            vorticity_hat = state.detach()[..., 0, :, :] * (self.grid.k2 > 0)
            try_closure(self.closure, self.grid.to_physical(vorticity_hat), max(self.grid.spacing))
        eddies = velocity_of(state.detach(), self.grid) - drift_of(state.detach())
        cell = min(self.grid.spacing)
        rate = float(eddies.abs().sum(-3).max()) / cell + 3 * self.viscosity / cell**2
        return replace(self, max_step=COURANT / max(rate, COURANT))

    def advance(self, state: Tensor, duration: float) -> Tensor:
        if self.max_step is None:
            return self.suited_to(state).advance(state, duration)
        grid, sign = self.grid, math.copysign(1, duration)
        steps = step_count(duration, self.max_step)
        dt, eddying = abs(duration) / steps, grid.k2 > 0
        # Backwards, the flow is reversed and nothing diffuses, since undoing that is unstable.
        viscosity = self.viscosity * (duration > 0)
        vorticity_hat, divergence_hat = (state * eddying).unbind(-3)

        def rate(vorticity: Tensor) -> Tensor:
            now = torch.stack([grid.to_spectral(vorticity) * eddying, divergence_hat], dim=-3)
            total = tendency(vorticity, sign * velocity_of(now, grid), viscosity, grid)
            if self.closure is None:
                return total
            return total + sign * closure_rate(self.closure, vorticity, max(grid.spacing))

        vorticity = grid.to_physical(vorticity_hat)
        for _ in range(steps):
            vorticity = tvd_rk3(vorticity, rate, dt)
            divergence_hat = divergence_hat / (1 + viscosity * dt * grid.k2)  # Implicit Euler.
        phase = -duration * (drift_of(state) * grid.k).sum(-3)
        vorticity_hat = grid.to_spectral(vorticity) * torch.complex(phase.cos(), phase.sin())
        return torch.where(eddying, torch.stack([vorticity_hat, divergence_hat], dim=-3), state)
