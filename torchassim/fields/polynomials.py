"""Very smooth velocities over a frame: each component is a cubic polynomial in x and y."""

from dataclasses import dataclass

import torch
from torch import Tensor

_POWERS = [(i, total - i) for total in range(4) for i in range(total + 1)]
TERMS = len(_POWERS)
_REACH = 1.15
"""In half sides from the centre. Further out a polynomial is held, since no data restrain it."""


@dataclass(frozen=True)
class Polynomials:
    """The monomials of a frame of this (rows, columns). Coefficients are (..., 2, TERMS)."""

    shape: tuple[int, int]

    def values(self, points: Tensor) -> Tensor:
        """Return the monomials (..., TERMS, points) at points (..., 2, points)."""
        x, y = self._powers(points)
        return torch.stack([x[i] * y[j] for i, j in _POWERS], dim=-2)

    def gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return their derivatives along x and along y."""
        (x, y), (height, width) = self._powers(points), self.shape
        d_dx = [2 * i / width * x[i - 1] * y[j] for i, j in _POWERS]
        d_dy = [2 * j / height * x[i] * y[j - 1] for i, j in _POWERS]
        return torch.stack(d_dx, dim=-2), torch.stack(d_dy, dim=-2)

    def roughness(self, like: Tensor) -> Tensor:
        """Return K (TERMS, TERMS), such that aᵀ K a is the integral of |∇u|² over the frame."""
        height, width = self.shape
        across = (torch.arange(16, device=like.device, dtype=like.dtype) + 0.5) / 16
        points = torch.cartesian_prod(across * width - 0.5, across * height - 0.5).T
        gradient = torch.cat(self.gradients(points), dim=-1)
        return gradient @ gradient.T * height * width / points.shape[1]

    def _powers(self, points: Tensor) -> list[list[Tensor]]:
        x, y = (
            ((2 * along + 1) / side - 1).clamp(-_REACH, _REACH)
            for along, side in zip(points.unbind(-2), self.shape[::-1], strict=True)
        )
        return [[torch.ones_like(z), z, z * z, z * z * z] for z in (x, y)]
