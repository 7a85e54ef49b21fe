"""The integrated continuity equation: a tracer that spreads grows fainter.

I₁(x + w/2) exp(d/2) = I₀(x - w/2) exp(-d/2), where d is the divergence of the displacement w. This
is Cuzol and Mémin's (13) in the French paper, with both frames warped half-way.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid
from torchassim.observations.alignment import Aligned, without_flicker
from torchassim.observations.base import Composed, Quadratic
from torchassim.observations.brightness import NormalEquations

BRIGHTNESS, CONTINUITY = OBSERVATIONS = "brightness", "continuity"


def conserving(
    aligned: Aligned, divergence: Tensor, mean_brightness: float, pixels: SpectralGrid
) -> Aligned:
    """Return aligned pairs with the fading that a divergence (pair, y, x) causes taken out.

    `mean_brightness` is what standardising took from the frames. Divided by cosh(d/2), the
    equation reads I₁ - I₀ + tanh(d/2) (I₁ + I₀) = 0.
    """
    density = aligned.brightness + mean_brightness
    faded = without_flicker(2 * torch.tanh(divergence / 2) * density, density, aligned.seen)[0]
    faded_hat, density_hat = pixels.to_spectral(aligned.seen * torch.stack([faded, density]))
    difference_hat = aligned.difference_hat + faded_hat
    return replace(aligned, difference_hat=difference_hat, density_hat=density_hat)


def with_divergence(velocity: Tensor, grid: SpectralGrid) -> Tensor:
    """Return a periodic velocity (..., 2, y, x) with its divergence as a third channel."""
    divergence_hat = (grid.ik * grid.to_spectral(velocity)).sum(-3, keepdim=True)
    return torch.cat([velocity, grid.to_physical(divergence_hat)], dim=-3)


@dataclass(frozen=True)
class _WithDivergence(Composed):
    grid: SpectralGrid

    def observe(self, velocity: Tensor) -> Tensor:
        return with_divergence(velocity, self.grid)

    def adjoint(self, values: Tensor) -> Tensor:
        grid = self.grid
        return values[:, :2] - grid.to_physical(grid.gradient(grid.to_spectral(values[:, 2])))


def term_of(data: NormalEquations, grid: SpectralGrid) -> Quadratic:
    """Return normal equations of two channels, or of three, as a cost of the velocity alone."""
    return data if data.reference.shape[1] == 2 else _WithDivergence(data, grid)
