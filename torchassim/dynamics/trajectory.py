"""A flow as the methods hold it: one state for the middle of each interval between frames."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.dynamics.timing import Timing, advance_each
from torchassim.fields.biot_savart import biot_savart, velocity_of
from torchassim.fields.box import Box
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.kinematics import kinematics_of_state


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

    def kinematics(self, domain: Canvas | Box) -> Tensor:
        """Return u, v, vorticity and divergence (state, 4, y, x) at the pixels of the frame."""
        box = Box(domain.pixels, domain) if isinstance(domain, Canvas) else domain
        fields = (kinematics_of_state(state, self.grid, box.pixels) for state in self.states)
        return torch.stack([box.crop(box.restrict(field)) for field in fields])

    def acceleration(self, dynamics: Dynamics) -> Tensor:
        """Return ∂w/∂t + w·∇w, which bends the paths between frames."""
        grid, span = self.grid, 0.25
        rate = velocity_of(dynamics.advance(self.states, span) - self.states, grid) / span
        gradient = grid.to_physical(grid.gradient(biot_savart(self.states, grid)))
        return rate + (self.velocity()[:, None] * gradient).sum(2)

    def at_frames(self, dynamics: Dynamics, timing: Timing) -> Tensor:
        """Return the states at the frames, between the model's half steps from either side."""
        later, earlier = (
            advance_each(dynamics, self.states, [half * interval for interval in timing.intervals])
            for half in (0.5, -0.5)
        )
        return torch.cat([earlier[:1], timing.between_pairs(later[:-1], earlier[1:]), later[-1:]])
