"""A flow as the methods hold it: one state for the middle of each interval between frames."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.fields.biot_savart import biot_savart, velocity_of
from torchassim.fields.grid import SpectralGrid


@dataclass(frozen=True)
class Trajectory:
    states: Tensor
    """(pairs, 2, ky, kx); see `fields.biot_savart`."""
    grid: SpectralGrid

    @classmethod
    def at_rest(cls, pairs: int, grid: SpectralGrid) -> "Trajectory":
        return cls(grid.ik.new_zeros(pairs, *grid.ik.shape), grid)

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, pairs: slice) -> "Trajectory":
        return Trajectory(self.states[pairs], self.grid)

    def on(self, grid: SpectralGrid) -> "Trajectory":
        return Trajectory(self.grid.resample(self.states, grid) * grid.resolved, grid)

    def velocity(self, on: SpectralGrid | None = None) -> Tensor:
        return velocity_of(self.states, self.grid, on)

    def acceleration(self, dynamics: Dynamics) -> Tensor:
        """Return ∂w/∂t + w·∇w, which bends the paths between frames."""
        grid, span = self.grid, 0.25
        rate = velocity_of(dynamics.advance(self.states, span) - self.states, grid) / span
        gradient = grid.to_physical(grid.gradient(biot_savart(self.states, grid)))
        return rate + (self.velocity()[:, None] * gradient).sum(2)

    def at_frames(self, dynamics: Dynamics) -> Tensor:
        """Return the states at the frames: the mean of the model's half steps from either side."""
        later, earlier = dynamics.advance(self.states, 0.5), dynamics.advance(self.states, -0.5)
        return torch.cat([earlier[:1], (later[:-1] + earlier[1:]) / 2, later[-1:]])
