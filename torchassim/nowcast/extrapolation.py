"""How a flow goes on after its last record: by the model that best retraces the latest ones."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics, Persistence
from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.dynamics.translation import Translation
from torchassim.fields.biot_savart import state_of, state_variance, velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.kinematics import kinematics_of_velocity
from torchassim.fields.kriging import kriged
from torchassim.fields.random import centred_fields, matern
from torchassim.fields.resize import resize
from torchassim.fields.rings import isotropic, power_within
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity

_MARGIN, _SPACING = 32, 3.0
_DISSIPATION = 0.02
"""What the shortest wave loses per step."""
_HINDCAST = 3
"""Intervals between frames that the models are tried on."""
_CLEAR_WIN = 0.9
"""A model must leave under this share of the squared error of each simpler one."""
_ERROR_LENGTH, _ERROR_SLOPE = 6.0, 3.0
"""Of the spectrum that the errors of the last record are taken to have."""


class Evolution:
    """Takes at least two moments, a step apart as a rule. `fluid` (y, x) is false under a mask."""

    dynamics: Dynamics
    name: str

    def __init__(self, samples: Sequence[FrameWithVelocity], fluid: Tensor, step: float) -> None:
        samples = samples[-1 - _HINDCAST :]
        first, last = samples[0], samples[-1]
        self._last, self._step = last.velocity, step
        self._canvas = canvas = Canvas.around(last.image, _MARGIN)
        self._grid = grid = canvas.pixels.with_spacing(_SPACING)
        self._inside = (self._on_grid(fluid.to(grid.dtype)) > 0.99).to(grid.dtype)
        start, self._state = self._continued(torch.stack([first.velocity, last.velocity]))
        seen = self._inside * self._on_grid((~last.image.isnan()).to(grid.dtype))
        self._seen = seen = seen if seen.any() else self._inside
        stream = (velocity_of(self._state, grid) * seen).sum((1, 2)) / seen.sum().clamp_min(1e-9)
        models: dict[str, Dynamics] = {
            "persistence": Persistence(),
            "translation": Translation(grid, (float(stream[0]), float(stream[1]))),
            "navier_stokes": NavierStokes(grid, _DISSIPATION / step / grid.k_max**2),
        }
        self._span, least = last.time - first.time, math.inf
        for name, model in models.items():
            miss = self._state - model.advance(start, self._span)
            square = float((seen * velocity_of(miss, grid).square()).sum())
            if square < _CLEAR_WIN * least:
                self.name, self.dynamics, self._miss, least = name, model, miss, square

    def velocities(self) -> Iterator[Tensor]:
        """Yield the velocity (1, 2, y, x) now, and after each further step."""
        state = self._state[None]
        while True:
            yield self._velocity(state)
            state = self.dynamics.advance(state, self._step)

    def members(self, std: Tensor, count: int, generator: torch.Generator) -> Iterator[Tensor]:
        """The same for an ensemble, which starts with the error bars `std` (2, y, x).

        At each step it is kicked by random fields with the spectrum of what the model missed.
        """
        canvas, grid = self._canvas, self._grid
        shape = matern(grid.k2, _ERROR_LENGTH, _ERROR_SLOPE, grid.area) * grid.resolved
        variance = state_variance(torch.stack([shape, 0 * shape]), grid)
        unit = velocity_of(centred_fields(variance, grid, generator, count), grid)
        errors = unit / unit.var(0).mean().sqrt() * resize(canvas.extend(std[None]), grid.shape)
        states = self._state + state_of(errors, grid) * grid.resolved
        missed = isotropic(power_within(self._seen, self._miss, grid), grid) * grid.resolved
        missed[:, 0, 0] = missed[:, 0, 1].sum() / grid.k2[0, 1]  # As much as the longest waves.
        while True:
            yield self._velocity(states)
            kicks = centred_fields(missed * self._step / self._span, grid, generator, count)
            states = self.dynamics.advance(states, self._step) + kicks

    def _velocity(self, states: Tensor) -> Tensor:
        """Detail that is too fine for the grid stays as it is in the last record."""
        change = velocity_of(states - self._state, self._grid, self._canvas.pixels)
        return self._last + self._canvas.crop(change)

    def _on_grid(self, values: Tensor) -> Tensor:
        return resize(self._canvas.embed(values, margin=0), self._grid.shape)

    def _continued(self, velocity: Tensor) -> Tensor:
        """Return smooth states that have these velocities (n, 2, y, x) in the frame."""
        canvas, grid = self._canvas, self._grid
        derivatives = kinematics_of_velocity(velocity)[:, 2:].square()
        shares = (self._on_grid(derivatives) * self._inside).sum((0, 2, 3)) + 1e-20
        pixels_hat = canvas.pixels.to_spectral(canvas.extend(velocity))
        known = grid.to_physical(canvas.pixels.resample(pixels_hat, grid))
        return kriged(known, self._inside, shares / shares.sum(), grid)
