"""The domain of a flow: a frame with walls, or a frame with an open margin."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid


@dataclass(frozen=True)
class Box:
    """Either kind is a part of a periodic box, whose grid is `pixels`.

    A closed one is a quarter of it, and the rest are mirror images. Vorticity changes sign in a
    mirror, so its Fourier series there is the sine series of Herlin et al.'s (11), and dividing
    by k² solves their Poisson equation with a stream function of 0 on the walls.
    """

    pixels: SpectralGrid
    canvas: Canvas | None = None
    """None for a closed box."""

    @classmethod
    def walled(cls, images: Tensor) -> "Box":
        shape = 2 * images.shape[-2], 2 * images.shape[-1]
        return cls(SpectralGrid(shape, shape, images.device, images.dtype))

    @classmethod
    def open(cls, images: Tensor, margin: int) -> "Box":
        canvas = Canvas.around(images, margin)
        return cls(canvas.pixels, canvas)

    @property
    def closed(self) -> bool:
        return self.canvas is None

    @property
    def copies(self) -> int:
        """How often the periodic box holds the domain."""
        return 4 if self.closed else 1

    def cells(self, scale: int) -> SpectralGrid:
        """Return a grid over the periodic box, with cells about `scale` pixels wide."""
        return self.pixels if scale == 1 else self.pixels.with_spacing(scale)

    def domain(self, grid: SpectralGrid) -> SpectralGrid:
        """Return the cells of a grid that lie in the domain."""
        if not self.closed:
            return grid
        (rows, columns), (height, width) = grid.shape, grid.size
        return replace(grid, shape=(rows // 2, columns // 2), size=(height / 2, width / 2))

    def restrict(self, values: Tensor) -> Tensor:
        """Return the domain's part of values (..., y, x) on the periodic box."""
        rows, columns = (side // math.isqrt(self.copies) for side in values.shape[-2:])
        return values[..., :rows, :columns]

    def extend(self, values: Tensor, sign: int = 1) -> Tensor:
        """Return the periodic box for values on the domain, which a mirror multiplies by `sign`."""
        for axis in (-2, -1) if self.closed else ():
            values = torch.cat([values, sign * values.flip(axis)], dim=axis)
        return values

    def embed(self, frames: Tensor) -> Tensor:
        """Return frames on the domain's pixels, with NaN in any margin."""
        return frames if self.canvas is None else self.canvas.embed(frames)

    def crop(self, values: Tensor) -> Tensor:
        """Return the frame's part of values on the domain's pixels."""
        return values if self.canvas is None else self.canvas.crop(values)
