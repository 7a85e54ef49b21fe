"""Taylor's frozen turbulence: the pattern of the flow travels, and keeps its shape."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.fields.grid import SpectralGrid


@dataclass(frozen=True)
class Translation(Dynamics):
    grid: SpectralGrid
    velocity: tuple[float, float]
    """Of the pattern, along x and y."""

    def advance(self, state: Tensor, duration: float) -> Tensor:
        (u, v), (kx, ky) = self.velocity, self.grid.k
        return state * torch.exp(-1j * duration * (u * kx + v * ky))
