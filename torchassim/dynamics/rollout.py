"""A model on its own, for simulating a flow and for training through it."""

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics, Persistence
from torchassim.dynamics.closure import Closure, require_closure
from torchassim.dynamics.models import NAVIER_STOKES, PERSISTENCE, require_dynamics
from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.dynamics.runge_kutta import RungeKutta
from torchassim.dynamics.tendency import Equations, model_fault, outside_inference_mode
from torchassim.errors import require, require_between, require_integer, require_number
from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.gradients import all_finite
from torchassim.fields.grid import SpectralGrid

_TOLERANCE = 1e-4
"""The relative error per step for a user's model. Set by hand to a tenth of that in the methods,
since no observation corrects a rollout."""


def rollout(
    velocity: Tensor,
    steps: int,
    *,
    spacing: float = 1.0,
    viscosity: float = 0.0,
    closure: Closure | None = None,
    dynamics: str | Equations | None = NAVIER_STOKES,
) -> Tensor:
    """Return the velocities (steps, ..., 2, y, x) that a model of the methods gives.

    Derivatives of any order reach the first velocity and the parameters of the closure or the
    model, by autograd or by `torch.func`.

    Args:
        velocity: (..., 2, y, x), periodic, in pixels per step. Waves under three cells are dropped.
        steps: How many.
        spacing: The width of a cell, in pixels.
        viscosity: Of Navier-Stokes, in pixels² per step.
        closure: Of Navier-Stokes, as for `method.closure`.
        dynamics: `navier_stokes`, `persistence`, or an object with a method
            `tendency(velocity, spacing)`, which can have neither of the last two beside it.
    """
    usable = isinstance(velocity, Tensor) and velocity.is_floating_point()
    usable = usable and velocity.shape[-3:-2] == (2,) and all_finite(velocity)
    found = tuple(velocity.shape) if isinstance(velocity, Tensor) else type(velocity).__name__
    require(usable, "velocity", found, "a finite floating-point tensor (..., 2, y, x)")
    require_integer("steps", steps, 1)
    require_between("spacing", spacing, 0)
    require_number("viscosity", viscosity, 0)
    require_closure("closure", closure)
    require_dynamics(dynamics, viscosity, closure, prefix="")
    rows, columns = velocity.shape[-2:]
    size = rows * spacing, columns * spacing
    grid = SpectralGrid((rows, columns), size, velocity.device, velocity.dtype)
    model = _differentiable(dynamics, grid, viscosity, closure)
    with outside_inference_mode():
        states = [state_of(velocity.clone(), grid) * grid.resolved]
        for step in range(1, steps + 1):
            states.append(model.advance(states[-1], 1.0))
            if isinstance(model, RungeKutta) and not all_finite(states[-1]):
                raise model_fault(dynamics, f"makes the flow NaN or infinite in step {step}.")
        return velocity_of(torch.stack(states[1:]), grid)


def _differentiable(
    dynamics: str | Equations | None, grid: SpectralGrid, viscosity: float, closure: Closure | None
) -> Dynamics:
    """Return the dynamics in a form whose derivatives are all autograd's own."""
    if dynamics is not None and not isinstance(dynamics, str):
        return RungeKutta(dynamics, grid, tolerance=_TOLERANCE, singular=False)
    if dynamics == PERSISTENCE:
        return Persistence()
    return NavierStokes(grid, viscosity, closure=closure, written_adjoint=False)
