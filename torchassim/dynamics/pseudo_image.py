"""Herlin et al.'s model (7, 8): vorticity and an image, both carried by the vorticity's flow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchassim.dynamics.base import Dynamics
from torchassim.dynamics.upwind import Sweep, transport
from torchassim.fields.biot_savart import drift_of, velocity_of
from torchassim.fields.box import Box
from torchassim.fields.grid import SpectralGrid

_COURANT = 0.85
"""Under the limit of 1, so that the flow may speed up somewhat while it is fitted."""
_FASTEST = 32.0
"""In pixels per step. A fit that runs away must not also take ever longer."""
_CELL_STEPS_KEPT = 10_000_000
"""A longer rollout keeps only its state at each frame, and works out the rest again."""


@dataclass(frozen=True)
class PseudoImageModel:
    """The flow is a state (2, ky, kx) on `grid`, and the image is on the domain's `cells`."""

    box: Box
    grid: SpectralGrid
    cells: SpectralGrid
    speed: float = 0.0
    """The fastest velocity component that the vorticity's steps allow for."""
    image_speed: float = 0.0
    """The same for the image. Wherever the flow is faster, the image falls behind."""
    dynamics: Dynamics | None = None
    """What advances the flow, in place of the paper's transport of vorticity by finite volumes."""

    def suited_to(self, states: Tensor, seen: Tensor) -> "PseudoImageModel":
        """Fix the steps. `seen` (y, x) marks the cells of `grid` in which the image matters."""
        speed = velocity_of(states, self.grid).abs().amax((0, 1)).clamp_max(_FASTEST)
        least = min(self.cells.spacing) / 2
        everywhere, inside = (max(float(part.max()), least) for part in (speed, speed * seen))
        dynamics = self.dynamics and self.dynamics.suited_to(states)
        return replace(self, speed=everywhere, image_speed=inside, dynamics=dynamics)

    def rollout(
        self, state: Tensor, image: Tensor, times: Sequence[float]
    ) -> tuple[Tensor, Tensor]:
        """Return the states and the images at rising times, from those at time 0, which is one."""
        start, eddying = times.index(0), self.grid.k2 > 0
        found = {start: (self.grid.to_physical(state[0] * eddying), drift_of(state), image)}
        advance = self._advance if self.dynamics is None else self._advance_by_dynamics
        work = image.numel() * _steps((times[-1] - times[0]) * self.image_speed, self.cells)
        if torch.is_grad_enabled() and work > _CELL_STEPS_KEPT:
            advance = partial(checkpoint, advance, use_reentrant=False)
        for now in [*range(start + 1, len(times)), *range(start - 1, -1, -1)]:
            last = now - 1 if now > start else now + 1
            duration = times[now] - times[last]
            steps = _steps(duration * self.speed / 2, self.grid)
            given = (*found[last], duration, max(steps, math.ceil(abs(duration))), now)
            found[now] = advance(*given)
        in_order = zip(*(found[now] for now in range(len(times))), strict=True)
        vorticity, drift, images = map(torch.stack, in_order)
        return self._state(vorticity, drift), images

    def _state(self, vorticity: Tensor, drift: Tensor) -> Tensor:
        vorticity_hat = self.grid.to_spectral(vorticity)
        eddies = torch.stack([vorticity_hat, torch.zeros_like(vorticity_hat)], dim=-3)
        return torch.where(self.grid.k2 > 0, eddies, drift + 0j)

    def _advance_by_dynamics(
        self, vorticity: Tensor, drift: Tensor, image: Tensor, time: float, steps: int, turn: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The image is carried by the velocity at the middle of each step."""
        dt = time / steps
        parts = _steps(dt * self.image_speed, self.cells)
        for step in range(steps):
            middle, drift = self._evolved(vorticity, drift, dt / 2)
            middle_hat = self.grid.to_spectral(middle)
            sweeps = self._sweeps(middle_hat, drift, self.cells, dt / parts, inside=True)
            image = transport(image, sweeps[:: 1 if (turn + step) % 2 else -1], parts)
            vorticity, drift = self._evolved(middle, drift, dt / 2)
        return vorticity, drift, image

    def _evolved(self, vorticity: Tensor, drift: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """A model need not keep the mirror symmetry of a closed box, so that is imposed again."""
        assert self.dynamics is not None
        state = self.dynamics.advance(self._state(vorticity, drift), dt)
        inside = self.box.restrict(self.grid.to_physical(state[0] * (self.grid.k2 > 0)))
        return self.box.extend(inside, -1), drift if self.box.closed else drift_of(state)

    def _advance(
        self, vorticity: Tensor, drift: Tensor, image: Tensor, time: float, steps: int, turn: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The paper steps with the velocity at the start. That of the middle is of second order.

        To find the middle, the velocity of the step before is good enough.
        """
        grid, dt = self.grid, time / steps
        parts = _steps(dt * self.image_speed, self.cells)
        half = self._sweeps(grid.to_spectral(vorticity), drift, grid, dt / 2)
        for step in range(steps):
            order = 1 if (turn + step) % 2 else -1
            middle_hat = grid.to_spectral(transport(vorticity, half[::order]))
            half = self._sweeps(middle_hat, drift, grid, dt / 2)
            vorticity = transport(vorticity, half[::order], 2)
            sweeps = self._sweeps(middle_hat, drift, self.cells, dt / parts, inside=True)
            image = transport(image, sweeps[::order], parts)
        return vorticity, drift, image

    def _sweeps(
        self,
        vorticity_hat: Tensor,
        drift: Tensor,
        on: SpectralGrid,
        dt: float,
        inside: bool = False,
    ) -> tuple[Sweep, Sweep]:
        """Equation (10), from the stream function at the cells' corners, so that nothing leaks."""
        stream_hat = vorticity_hat * _stream_at_corners(self.grid, on.spacing)
        stream = on.to_physical(self.grid.resample(stream_hat, on))
        stream = self.box.restrict(stream) if inside else stream
        (dy, dx), walls = on.spacing, inside and self.box.closed
        stream = stream * (dt / (dx * dy))
        along_x = stream - stream.roll(1, -2) + drift[0] * (dt / dx)
        along_y = stream.roll(1, -1) - stream + drift[1] * (dt / dy)
        return Sweep.of(along_x.clamp(-1, 1), -1, walls), Sweep.of(along_y.clamp(-1, 1), -2, walls)


def _steps(distance: float, grid: SpectralGrid) -> int:
    return max(1, math.ceil(abs(distance) / min(grid.spacing) / _COURANT))


@lru_cache(maxsize=8)
def _stream_at_corners(grid: SpectralGrid, spacing: tuple[float, float]) -> Tensor:
    """Return the symbol of (11), shifted by half a cell of this size along both axes."""
    kx, ky = grid.k
    shift = torch.exp(0.5j * (kx * spacing[1] + ky * spacing[0]))
    return shift * grid.inverse_k2 * (grid.ik.abs().sum(0) > 0)
