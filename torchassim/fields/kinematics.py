"""u, v, vorticity and divergence, stacked as (..., 4, y, x)."""

import torch
from torch import Tensor

from torchassim.fields.biot_savart import biot_savart
from torchassim.fields.grid import SpectralGrid


def kinematics_of_state(state: Tensor, grid: SpectralGrid, on: SpectralGrid) -> Tensor:
    """Evaluate a state exactly, at the cells of the grid `on`."""
    fields_hat = torch.cat([biot_savart(state, grid), state * (grid.k2 > 0)], dim=-3)
    return on.to_physical(grid.resample(fields_hat, on))


def kinematics_of_velocity(velocity: Tensor) -> Tensor:
    """Differentiate a velocity (..., 2, y, x) at unit spacing, by centred differences."""
    (du_dy, du_dx), (dv_dy, dv_dx) = (
        torch.gradient(component, dim=(-2, -1)) for component in velocity.unbind(-3)
    )
    return torch.cat([velocity, torch.stack([dv_dx - du_dy, du_dx + dv_dy], dim=-3)], dim=-3)
