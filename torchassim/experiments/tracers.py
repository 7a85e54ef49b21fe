"""What a flow carries, and how that looks. Brightness runs from 0 to about 1."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.dynamics.time_stepping import integrating_factor_rk4
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import gaussian_field, matern
from torchassim.fields.warp import enlarge, sample


class Particles:
    """Gaussian spots of varied size and brightness, which leave and re-enter the periodic box."""

    _REACH = 4
    """Pixels from its centre to which a spot of the usual size is drawn."""
    _USUAL_SIZE = 3.4
    """Pixels: the mean diameter at which such a spot has fallen to e⁻²."""
    _DEPTH = 1.5
    """Of the slab that holds particles that cross the sheet, in thicknesses of the sheet."""

    def __init__(
        self,
        pixels: SpectralGrid,
        generator: torch.Generator,
        size: float | None = None,
        density: float = 0.06,
        crossing: float = 0.0,
    ) -> None:
        """The last three are `Simulation`'s `particle_size`, `particle_density` and `crossing`."""
        self._pixels, self._integrates = pixels, size is not None
        count = round(density * pixels.area * (self._DEPTH if crossing else 1))
        draws = torch.rand(count, 4, generator=generator, device=pixels.device, dtype=pixels.dtype)
        self._box = draws.new_tensor(pixels.shape[::-1])
        self._positions = draws[:, :2] * self._box
        scale = (size or self._USUAL_SIZE) / self._USUAL_SIZE
        self._widths, self._peaks = scale * (0.7 + 0.3 * draws[:, 2]), 0.25 + 0.45 * draws[:, 3]
        self._reach = math.ceil(self._REACH * max(scale, 0.5))
        self._depths = self._rates = torch.zeros_like(self._peaks)
        if crossing:
            depths = torch.rand(count, generator=generator, device=pixels.device)
            self._depths = self._DEPTH * (depths - 0.5)
            self._rates = crossing * torch.randn(count, generator=generator, device=pixels.device)

    def advance(self, velocity: Tensor, duration: float) -> None:
        def at(positions: Tensor) -> Tensor:
            where = ((2 * positions + 1) / self._box - 1)[None, None]
            values = F.grid_sample(velocity[None], where, "bilinear", "border", align_corners=False)
            return values[0, :, 0].T

        moved = integrating_factor_rk4(self._positions, at, self._box.new_ones(()), duration)
        self._positions = moved % self._box
        depths = self._depths + duration * self._rates + self._DEPTH / 2
        self._depths = depths % self._DEPTH - self._DEPTH / 2

    def image(self) -> Tensor:
        reach = torch.arange(-self._reach, self._reach + 1, device=self._pixels.device)
        near = self._positions.round()[..., None] + reach
        along_x, along_y = self._profile(near - self._positions[..., None]).unbind(1)
        peaks = self._peaks * torch.exp(-8 * self._depths.square())  # e⁻² at the sheet's edges.
        spots = peaks[:, None, None] * along_y[:, :, None] * along_x[:, None]
        x, y = (near % self._box[:, None]).long().unbind(1)
        image = spots.new_zeros(self._pixels.shape)
        return image.index_put_((y[:, :, None], x[:, None]), spots, accumulate=True)

    def _profile(self, offsets: Tensor) -> Tensor:
        """Return the brightness of pixels at these offsets (particle, axis, pixel), at most 1."""
        widths = self._widths[:, None, None]
        if not self._integrates:
            return torch.exp(-(offsets / widths).square() / 2)
        right, left, half = (
            torch.erf(x / (math.sqrt(2) * widths)) for x in (offsets + 0.5, offsets - 0.5, 0.5)
        )
        return (right - left) / (2 * half)


class Dye:
    """A smooth concentration that is carried along, semi-Lagrangian, and diffuses."""

    def __init__(
        self, pixels: SpectralGrid, generator: torch.Generator, diffusivity: float
    ) -> None:
        self._pixels, self._diffusivity = pixels, diffusivity
        variance = matern(pixels.k2, 14.0, 5.0, pixels.area)
        self._dye = 0.5 + 0.16 * pixels.to_physical(gaussian_field(variance, pixels, generator))

    def advance(self, velocity: Tensor, duration: float) -> None:
        back = -duration * sample(velocity[None], -duration / 2 * velocity[None])
        carried = sample(enlarge(self._dye[None], self._pixels, 4)[None], back)[0, 0]
        self._dye = self._pixels.blur(carried, math.sqrt(2 * self._diffusivity * duration))

    def image(self) -> Tensor:
        return self._dye


Tracer = Particles | Dye
"""Each can `advance` in a velocity (2, y, x) that is held for a duration, and give its `image`."""
