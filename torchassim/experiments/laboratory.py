"""Planes through three-dimensional flows, as a laboratory's light sheet shows them.

They are kinematic models. They have the layers, the travelling eddies and the divergence of such
flows, and solve no equation of motion that a method could share.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchassim.dynamics.translation import Translation
from torchassim.experiments.flows import TrueFlow
from torchassim.fields.biot_savart import state_variance, velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import gaussian_field, matern
from torchassim.fields.warp import sample

_EDDY_LENGTH, _EDDY_SLOPE = 14.0, 6.0
"""Of the eddies' spectrum. The length is in pixels."""
_DIVERGENT_SHARE = 0.4
"""Of their RMS speed, over that of the rotational part."""
_WALL_HEIGHT = 8.9
"""Pixels from the centre of the last row up to the wall, which thus lies between two pixels."""
_WALL_LAYER, _JET_LAYER = 10.0, 4.0
"""Pixels: the scales of the tanh profiles."""
_MEMORY = 100.0
"""Pixels that the fluid of a `Sheet` moves while a steady random force replaces its velocity."""


def wall_distance(canvas: Canvas) -> Tensor:
    """Return the height (y, x) of each pixel above the wall of a `WallLayer`."""
    return canvas.frame[0] - 1 - _WALL_HEIGHT - canvas.centres(canvas.pixels)[1]


def _eddies(grid: SpectralGrid, generator: torch.Generator) -> Tensor:
    """Return a random state of about unit RMS speed."""
    spectrum = matern(grid.k2, _EDDY_LENGTH, _EDDY_SLOPE, grid.area) * grid.resolved * (grid.k2 > 0)
    variance = torch.stack([spectrum, _DIVERGENT_SHARE**2 * spectrum])
    return gaussian_field(state_variance(variance, grid), grid, generator)


class _Convected:
    """A mean flow along x, and a frozen pattern of eddies that travels under an envelope."""

    def __init__(
        self,
        mean: Tensor,
        envelope: Tensor,
        celerity: float,
        pixels: SpectralGrid,
        generator: torch.Generator,
    ) -> None:
        self._mean, self._envelope = torch.stack([mean, torch.zeros_like(mean)]), envelope
        self._pixels, self._grid = pixels, pixels.with_spacing(2)
        self._state = _eddies(self._grid, generator)
        self._travel = Translation(self._grid, (celerity, 0.0))

    def velocity(self) -> Tensor:
        return self._mean + self._envelope * velocity_of(self._state, self._grid, self._pixels)

    def advance(self, duration: float) -> None:
        self._state = self._travel.advance(self._state, duration)


class WallLayer(_Convected):
    """A boundary layer on a no-slip wall near the bottom of the frame, with eddies inside it."""

    def __init__(self, canvas: Canvas, speed: float, generator: torch.Generator) -> None:
        height = wall_distance(canvas) / _WALL_LAYER
        profile, fading = torch.tanh(height), 0.2 + torch.exp(-(height / 4).square())
        envelope = 0.12 * speed * fading * torch.stack([profile, profile.square()])
        super().__init__(speed * profile, envelope, 0.8 * speed, canvas.pixels, generator)


class Jet(_Convected):
    """A plane jet across the frame and a quarter of its height, with eddies in its shear layers."""

    def __init__(self, canvas: Canvas, speed: float, generator: torch.Generator) -> None:
        rows = canvas.frame[0]
        off_axis = (canvas.centres(canvas.pixels)[1] - (rows - 1) / 2).abs()
        outside = (off_axis - rows / 8) / _JET_LAYER
        envelope = 0.08 * speed * torch.exp(-(outside / 3).square())
        mean = speed * (1 - torch.tanh(outside)) / 2
        super().__init__(mean, envelope, speed / 2, canvas.pixels, generator)


class Sheet:
    """Eddies with divergence in a stream. The fluid keeps its velocity, but for a gentle force."""

    def __init__(self, canvas: Canvas, speed: float, generator: torch.Generator) -> None:
        self._pixels, self._speed = canvas.pixels, speed
        self._stream = speed * self._pixels.k2.new_tensor([0.9, 0.4])[:, None, None]
        grid = self._pixels.with_spacing(2)
        self._eddies, self._forcing = (
            0.3 * speed * velocity_of(_eddies(grid, generator), grid, self._pixels)
            for _ in range(2)
        )

    def velocity(self) -> Tensor:
        return self._stream + self._eddies

    def advance(self, duration: float) -> None:
        travel = self._speed * duration
        carried = sample(self._eddies[None], -duration * self.velocity()[None], "bicubic")[0]
        # A little viscosity keeps converging fluid from forming shocks.
        carried = self._pixels.blur(carried, math.sqrt(0.1 * travel))
        self._eddies = carried.lerp(self._forcing, -math.expm1(-travel / _MEMORY))


LABORATORY_FLOWS: dict[str, Callable[[Canvas, float, torch.Generator], TrueFlow]] = {
    "wall_layer": WallLayer,
    "jet": Jet,
    "sheet": Sheet,
}
