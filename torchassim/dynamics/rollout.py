"""The model on its own, for training a closure through it."""

import torch
from torch import Tensor

from torchassim.dynamics.closure import Closure, require_closure
from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.errors import require, require_between, require_integer, require_number
from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.grid import SpectralGrid


def rollout(
    velocity: Tensor,
    steps: int,
    *,
    spacing: float = 1.0,
    viscosity: float = 0.0,
    closure: Closure | None = None,
) -> Tensor:
    """Return the velocities (steps, ..., 2, y, x) that the methods' Navier-Stokes model gives.

    Gradients reach the first velocity, and the parameters of the closure.

    Args:
        velocity: (..., 2, y, x), periodic, in pixels per step. Waves under three cells are dropped.
        steps: How many.
        spacing: The width of a cell, in pixels.
        viscosity: In pixels² per step.
        closure: As for `method.closure`.
    """
    usable = isinstance(velocity, Tensor) and velocity.is_floating_point()
    usable = usable and velocity.shape[-3:-2] == (2,) and bool(velocity.isfinite().all())
    found = tuple(velocity.shape) if isinstance(velocity, Tensor) else type(velocity).__name__
    require(usable, "velocity", found, "a finite floating-point tensor (..., 2, y, x)")
    require_integer("steps", steps, 1)
    require_between("spacing", spacing, 0)
    require_number("viscosity", viscosity, 0)
    require_closure("closure", closure)
    rows, columns = velocity.shape[-2:]
    size = rows * spacing, columns * spacing
    grid = SpectralGrid((rows, columns), size, velocity.device, velocity.dtype)
    model = NavierStokes(grid, viscosity, closure=closure)
    states = [state_of(velocity, grid) * grid.resolved]
    for _ in range(steps):
        states.append(model.advance(states[-1], 1.0))
    return velocity_of(torch.stack(states[1:]), grid)
