"""Finite differences of a velocity on a periodic grid. Unlike Fourier derivatives they are local.

Vorticity and divergence are taken at the corners of the cells, and their Hessians at the same
places. The three entries xx, √2 xy and yy of a Hessian have a norm that is the same in any axes.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.grid import SpectralGrid

REACH = 3
"""Cells by which `hessians` and `hessians_adjoint` each make a field shorter along both axes."""


def wrapped(values: Tensor, before: int, after: int) -> Tensor:
    """Return periodic fields (..., y, x) with so many more cells at both ends of both axes."""
    planes = F.pad(values.flatten(0, -3), (before, after, before, after), mode="circular")
    return planes.unflatten(0, values.shape[:-2])


def hessians(velocity: Tensor, spacing: tuple[float, float], parts: int) -> list[Tensor]:
    """Return the three entries, each (n, part, y, x), of the Hessians of ξ and, if 2 parts, of ζ.

    For the results at a whole periodic grid, give `wrapped(velocity, 1, 2)`.
    """
    dy, dx = spacing
    (du_dx, dv_dx), (du_dy, dv_dy) = (part.unbind(1) for part in _corner_gradient(velocity))
    fields = velocity.new_empty(len(velocity), parts, *du_dx.shape[1:])
    torch.sub(dv_dx, du_dy, alpha=dx / dy, out=fields[:, 0])
    if parts == 2:
        torch.add(du_dx, dv_dy, alpha=dx / dy, out=fields[:, 1])
    entries = _second_x(fields), _mixed(fields), _second_y(fields)
    return [entry.mul_(scale) for entry, scale in zip(entries, _scales(spacing), strict=True)]


def hessians_adjoint(entries: list[Tensor], spacing: tuple[float, float]) -> Tensor:
    """Return the transpose of `hessians`, for entries that are `wrapped(entry, 2, 1)`."""
    (dy, dx), (xx, xy, yy) = spacing, _scales(spacing)
    fields = _second_x(entries[0]).mul_(-xx)
    fields.sub_(_mixed(entries[1]), alpha=xy).sub_(_second_y(entries[2]), alpha=yy)
    along_x, along_y = _corner_gradient(fields)
    velocity = torch.stack([along_y[:, 0] * (-dx / dy), along_x[:, 0]], dim=1)
    if fields.shape[1] == 2:
        velocity[:, 0].add_(along_x[:, 1])
        velocity[:, 1].add_(along_y[:, 1], alpha=dx / dy)
    return velocity


def hessian_symbols(k: Tensor, spacing: tuple[float, float]) -> Tensor:
    """Return the size (3, ...) of each entry for waves (2, ...) whose velocity has unit size."""
    dy, dx = spacing
    x, y = k[0] * dx / 2, k[1] * dy / 2
    first = torch.hypot(*_gradient_symbol(k, spacing))
    mixed = math.sqrt(2) * (2 * x).sin() * (2 * y).sin() / (dx * dy)
    return first * torch.stack([(2 * x.sin() / dx) ** 2, mixed, (2 * y.sin() / dy) ** 2])


def screened(values: Tensor, length: float, spacing: tuple[float, float]) -> Tensor:
    """Return (1 - length² Δ) of periodic fields (..., y, x), by the five-point formula."""
    (down, across), padded = ((length / step) ** 2 for step in spacing), wrapped(values, 1, 1)
    result = (1 + 2 * down + 2 * across) * values
    result.sub_(padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1], alpha=down)
    return result.sub_(padded[..., 1:-1, 2:] + padded[..., 1:-1, :-2], alpha=across)


def laplacian_symbol(k: Tensor, spacing: tuple[float, float]) -> Tensor:
    """Return what the five-point formula has in place of k², for waves (2, ...)."""
    dy, dx = spacing
    return (2 * (k[0] * dx / 2).sin() / dx).square() + (2 * (k[1] * dy / 2).sin() / dy).square()


def difference_directions(grid: SpectralGrid) -> Tensor:
    """Return each mode's unit wave vector (2, ky, kx), as the differences at the corners see it."""
    return F.normalize(_gradient_symbol(grid.k, grid.spacing), dim=0)


def _gradient_symbol(k: Tensor, spacing: tuple[float, float]) -> Tensor:
    dy, dx = spacing
    x, y = k[0] * dx / 2, k[1] * dy / 2
    return torch.stack([2 * x.sin() * y.cos() / dx, 2 * y.sin() * x.cos() / dy])


def _corner_gradient(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return 2 dx ∂/∂x and 2 dy ∂/∂y, from the four cells around each corner."""
    falling = values[..., 1:, 1:] - values[..., :-1, :-1]
    rising = values[..., :-1, 1:] - values[..., 1:, :-1]
    return falling + rising, falling.sub_(rising)


def _second_x(values: Tensor) -> Tensor:
    rows = values[..., 1:-1, :]
    return (rows[..., 2:] + rows[..., :-2]).sub_(rows[..., 1:-1], alpha=2)


def _second_y(values: Tensor) -> Tensor:
    columns = values[..., 1:-1]
    return (columns[..., 2:, :] + columns[..., :-2, :]).sub_(columns[..., 1:-1, :], alpha=2)


def _mixed(values: Tensor) -> Tensor:
    across = values[..., 2:] - values[..., :-2]
    return across[..., 2:, :] - across[..., :-2, :]


def _scales(spacing: tuple[float, float]) -> tuple[float, float, float]:
    """Return what turns the three differences of 2 dx ξ into the entries of its Hessian."""
    dy, dx = spacing
    return 1 / (2 * dx**3), math.sqrt(2) / (8 * dx**2 * dy), 1 / (2 * dx * dy**2)
