"""The periodic box that holds a frame and an open margin on every side of it."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.grid import SpectralGrid, fft_size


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

    def embed(self, values: Tensor, margin: float = torch.nan) -> Tensor:
        return F.pad(values, self._padding, value=margin)

    def crop(self, values: Tensor) -> Tensor:
        left, _, top, _ = self._padding
        return values[..., top : top + self.frame[0], left : left + self.frame[1]]
