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
    return sample_at(values, places(displacement), mode)


def sample_inside(values: Tensor, displacement: Tensor, mode: str = "bilinear") -> Tensor:
    """The same for values on the displacement's own cells, with NaN beyond their edge."""
    rim = 1, 1, 1, 1
    padded = F.pad(values, rim, value=torch.nan)
    return sample(padded, F.pad(displacement, rim), mode)[..., 1:-1, 1:-1]


def places(displacement: Tensor) -> Tensor:
    """Return x + displacement as `sample_at` takes it, for several fields to share."""
    where = torch.empty_like(displacement, memory_format=torch.contiguous_format)
    for axis, count in enumerate(displacement.shape[:-3:-1]):
        centres = (2 * torch.arange(count, device=where.device, dtype=where.dtype) + 1) / count - 1
        centres = centres[:, None] if axis else centres
        where[:, axis] = centres.add(displacement[:, axis], alpha=2 / count)
    return where.movedim(1, -1)


def sample_at(values: Tensor, where: Tensor, mode: str = "bilinear") -> Tensor:
    return F.grid_sample(values, where, mode=mode, padding_mode="border", align_corners=False)


def enlarge(images: Tensor, grid: SpectralGrid, factor: int = 3) -> Tensor:
    """Return periodic images (n, y, x) at `factor` times the resolution, by sinc interpolation.

    `sample` on the result is close to exact. On the images themselves, bilinear and bicubic
    sampling shift fine detail by several hundredths of a pixel, which would be the error's floor.
    """
    rows, columns = grid.shape
    tall = replace(grid, shape=(factor * rows, columns))
    # The transform along y need not see the columns that are all zero.
    kx = grid.k[0, :1, : (columns + 1) // 2]
    shift = torch.exp(0.5j * (1 / factor - 1) * grid.spacing[1] * kx)
    enlarged = images.new_empty(len(images), factor * rows, factor * columns)
    for image, target in zip(images, enlarged, strict=True):  # One at a time, to bound memory.
        values_hat = grid.resample(grid.to_spectral(image), tall)[:, : shift.shape[1]] * shift
        lines = torch.fft.ifft(values_hat, dim=0, norm="forward")
        target.copy_(torch.fft.irfft(lines, factor * columns, norm="forward"))
    return enlarged
