"""What a flow carries, and how that looks. Brightness runs from 0 to about 1."""

import math
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.dynamics.time_stepping import integrating_factor_rk4
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import gaussian_field, matern
from torchassim.fields.warp import enlarge, sample


class Tracer(Protocol):
    def advance(self, velocity: Tensor, duration: float) -> None:
        """Move with a velocity (2, y, x) that is held for this long."""

    def image(self) -> Tensor: ...


class Particles:
    """Gaussian spots of varied size and brightness, which leave and re-enter the periodic box."""

    _PER_PIXEL = 0.06
    _REACH = 4

    def __init__(self, pixels: SpectralGrid, generator: torch.Generator) -> None:
        self._pixels = pixels
        count = round(self._PER_PIXEL * pixels.area)
        draws = torch.rand(count, 4, generator=generator, device=pixels.device, dtype=pixels.dtype)
        self._box = draws.new_tensor(pixels.shape[::-1])
        self._positions = draws[:, :2] * self._box
        self._widths, self._peaks = 0.7 + 0.3 * draws[:, 2], 0.25 + 0.45 * draws[:, 3]

    def advance(self, velocity: Tensor, duration: float) -> None:
        def at(positions: Tensor) -> Tensor:
            where = ((2 * positions + 1) / self._box - 1)[None, None]
            values = F.grid_sample(velocity[None], where, "bilinear", "border", align_corners=False)
            return values[0, :, 0].T

        moved = integrating_factor_rk4(self._positions, at, self._box.new_ones(()), duration)
        self._positions = moved % self._box

    def image(self) -> Tensor:
        reach = torch.arange(-self._REACH, self._REACH + 1, device=self._pixels.device)
        near = self._positions.round()[..., None] + reach
        offsets = (near - self._positions[..., None]) / self._widths[:, None, None]
        along_x, along_y = torch.exp(-offsets.square() / 2).unbind(1)
        spots = self._peaks[:, None, None] * along_y[:, :, None] * along_x[:, None]
        x, y = (near % self._box[:, None]).long().unbind(1)
        image = spots.new_zeros(self._pixels.shape)
        return image.index_put_((y[:, :, None], x[:, None]), spots, accumulate=True)


class Dye:
    """A smooth concentration that is carried along, semi-Lagrangian, and diffuses."""

    diffusivity = 0.05

    def __init__(self, pixels: SpectralGrid, generator: torch.Generator) -> None:
        self._pixels = pixels
        variance = matern(pixels.k2, 14.0, 5.0, pixels.area)
        self._dye = 0.5 + 0.16 * pixels.to_physical(gaussian_field(variance, pixels, generator))

    def advance(self, velocity: Tensor, duration: float) -> None:
        back = -duration * sample(velocity[None], -duration / 2 * velocity[None])
        carried = sample(enlarge(self._dye[None], self._pixels, 4)[None], back)[0, 0]
        self._dye = self._pixels.blur(carried, math.sqrt(2 * self.diffusivity * duration))

    def image(self) -> Tensor:
        return self._dye
