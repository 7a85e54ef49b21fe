"""The resolved modes of a grid as one dense block, in which products take few transforms."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.grid import SpectralGrid


def mirrored(block: Tensor) -> Tensor:
    """Return the values at -k."""
    return block.flip(-2, -1)


def twice_real(block: Tensor) -> Tensor:
    """Return the block of a complex field plus its conjugate."""
    return block + mirrored(block).conj()


@dataclass(frozen=True)
class Band:
    """A *block* (..., 2 rows + 1, 2 columns + 1) holds a complex field's modes, about k = 0.

    It is transformed as it lies, in a corner of the grid. That multiplies the field by a plane
    wave, and so a product of two by its square, which only moves the product's block.
    """

    grid: SpectralGrid

    @cached_property
    def _reach(self) -> tuple[int, int]:
        rows, columns = (int(0.99999 * self.grid.k_max * s / (2 * math.pi)) for s in self.grid.size)
        return rows, columns

    @cached_property
    def k(self) -> Tensor:
        """kx + i ky."""
        grid = self.grid
        ky, kx = (
            2 * math.pi / side * torch.arange(-n, n + 1, device=grid.device, dtype=grid.dtype)
            for n, side in zip(self._reach, grid.size, strict=True)
        )
        return kx + 1j * ky[:, None]

    @property
    def k_axes(self) -> tuple[Tensor, Tensor]:
        return self.k.real[:1], self.k.imag[:, :1]

    @cached_property
    def _shares(self) -> Tensor:
        return (self.grid.multiplicity[:1, : self._reach[1] + 1] / 2).to(self.k.dtype)

    def gather(self, values_hat: Tensor) -> Tensor:
        """Return the block of a real field."""
        rows, columns = self._reach
        near = values_hat[..., : columns + 1]
        half = torch.cat([near[..., self.grid.shape[0] - rows :, :], near[..., : rows + 1, :]], -2)
        return twice_real(F.pad(half * self._shares, (columns, 0)))

    def scatter(self, block: Tensor) -> Tensor:
        """Return a real field's block as the grid's coefficients."""
        rows, columns = self._reach
        values_hat = block.new_zeros(*block.shape[:-2], *self.grid.k2.shape)
        values_hat[..., : rows + 1, : columns + 1] = block[..., rows:, columns:]
        values_hat[..., self.grid.shape[0] - rows :, : columns + 1] = block[..., :rows, columns:]
        return values_hat

    def factor(self, block: Tensor) -> Tensor:
        """Return a field on the grid's cells, to be multiplied by exactly one other."""
        return torch.fft.ifft2(block, s=self.grid.shape, norm="forward")

    def block_of(self, product: Tensor) -> Tensor:
        rows, columns = self._reach
        modes = torch.fft.fft2(product, norm="forward")
        return modes[..., rows : 3 * rows + 1, columns : 3 * columns + 1]
