"""The periodic box that holds a frame and an open margin on every side of it."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.grid import SpectralGrid, fft_size
from torchassim.fields.interpolation import PointSampler


@dataclass(frozen=True)
class Canvas:
    """A frame of shape `frame` in the middle of the larger grid `pixels`, of unit spacing."""

    frame: tuple[int, int]
    pixels: SpectralGrid

    @classmethod
    def around(cls, images: Tensor, margin: int) -> "Canvas":
        """Return a canvas with at least `margin` pixels on each side of these images."""
        height, width = images.shape[-2:]
        shape = fft_size(height + 2 * margin), fft_size(width + 2 * margin)
        return cls((height, width), SpectralGrid(shape, shape, images.device, images.dtype))

    @property
    def _padding(self) -> tuple[int, int, int, int]:
        rows, columns = (a - b for a, b in zip(self.pixels.shape, self.frame, strict=True))
        return columns // 2, columns - columns // 2, rows // 2, rows - rows // 2

    @property
    def inside(self) -> Tensor:
        """1 at the pixels of the frame, and 0 in the margin."""
        return self.embed(self.pixels.k2.new_ones(self.frame), margin=0)

    def centres(self, grid: SpectralGrid) -> Tensor:
        """Return x and y (2, y, x) of the cells of a grid over this box, in the frame's pixels."""
        left, _, top, _ = self._padding
        y, x = (
            (torch.arange(count, device=grid.device, dtype=grid.dtype) + 0.5) * step - 0.5 - offset
            for count, step, offset in zip(grid.shape, grid.spacing, (top, left), strict=True)
        )
        return torch.stack(torch.meshgrid(x, y, indexing="xy"))

    def sampler(
        self, points: Tensor, grid: SpectralGrid, layers: tuple[Tensor, int] | None = None
    ) -> PointSampler:
        """Return the interpolation from a grid over this box to points in the frame's pixels."""
        first, cell = self.centres(grid)[:, 0, :1], points.new_tensor(grid.spacing[::-1])[:, None]
        return PointSampler((points - first) / cell, grid.shape, layers)

    def embed(self, values: Tensor, margin: float = torch.nan) -> Tensor:
        return F.pad(values, self._padding, value=margin)

    def extend(self, values: Tensor) -> Tensor:
        """Embed (n, channels, y, x), and continue their edge through the margin."""
        return F.pad(values, self._padding, mode="replicate")

    def crop(self, values: Tensor) -> Tensor:
        left, _, top, _ = self._padding
        return values[..., top : top + self.frame[0], left : left + self.frame[1]]
