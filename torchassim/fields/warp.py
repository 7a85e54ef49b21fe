"""Images between their pixels."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.grid import SpectralGrid


def sample(values: Tensor, displacement: Tensor, mode: str = "bilinear") -> Tensor:
    """Return `values` (n, channels, Y, X) at x + displacement, where that is (n, 2, y, x).

    The displacement is in its own cells. `values` cover the same area, at any resolution, and
    their edge continues outward.
    """
    rows, columns = displacement.shape[-2:]
    x = torch.arange(columns, device=values.device, dtype=values.dtype) + displacement[:, 0]
    y = torch.arange(rows, device=values.device, dtype=values.dtype)[:, None] + displacement[:, 1]
    where = torch.stack([(2 * x + 1) / columns - 1, (2 * y + 1) / rows - 1], dim=-1)
    return F.grid_sample(values, where, mode=mode, padding_mode="border", align_corners=False)


def enlarge(images: Tensor, grid: SpectralGrid, factor: int = 3) -> Tensor:
    """Return periodic images (n, y, x) at `factor` times the resolution, by sinc interpolation.

    `sample` on the result is close to exact. On the images themselves, bilinear and bicubic
    sampling shift fine detail by several hundredths of a pixel, which would be the error's floor.
    """
    fine = replace(grid, shape=(factor * grid.shape[0], factor * grid.shape[1]))
    enlarged = images.new_empty(len(images), *fine.shape)
    for image, target in zip(images, enlarged, strict=True):  # One at a time, to bound memory.
        target.copy_(fine.to_physical(grid.resample(grid.to_spectral(image), fine)))
    return enlarged
