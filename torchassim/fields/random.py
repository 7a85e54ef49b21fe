"""Isotropic spectra and the Gaussian random fields that have them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid


def matern(k2: Tensor, length: float | Tensor, slope: float | Tensor, area: float) -> Tensor:
    """Return the variance of each mode of a field of unit mean square, in a box of this area.

    The energy spectrum falls as k^-slope (slope > 1) at scales below `length` pixels per radian.
    """
    shape: Tensor = (1 + k2 * length**2) ** (-(slope + 1) / 2)
    return 2 * math.pi * length**2 * (slope - 1) / area * shape


def gaussian_field(
    variance: Tensor, grid: SpectralGrid, generator: torch.Generator, batch: Sequence[int] = ()
) -> Tensor:
    """Draw the coefficients (*batch, ..., ky, kx) of real fields with this variance per mode."""
    shape = (*batch, *variance.shape[:-2], *grid.shape)
    white = torch.randn(shape, generator=generator, device=grid.device, dtype=grid.dtype)
    return grid.to_spectral(white) * (variance * math.prod(grid.shape)).sqrt()


def centred_fields(
    variance: Tensor, grid: SpectralGrid, generator: torch.Generator, members: int
) -> Tensor:
    """Draw a field for each member, less their mean, so as not to move the estimate."""
    fields = gaussian_field(variance, grid, generator, (members,))
    return fields - fields.mean(0)
