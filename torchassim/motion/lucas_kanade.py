"""Lucas-Kanade under location uncertainty: section 2 of Beyou, Corpetti, Gorthi and Mémin."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import fill
from torchassim.motion.large_drift import large_drift
from torchassim.motion.pyramid import MARGIN, dense_fields
from torchassim.observations.alignment import Aligned, FramePairs, pyramid_scales
from torchassim.observations.aperture import hidden_direction
from torchassim.observations.brightness import ImageNoiseModel, band_pass
from torchassim.observations.calibration import calibrate, coarse_widths

# Heuristics.
_CELLS_PER_WINDOW = 3.0  # A window is used on the level where it has so many cells, or up to twice.
_DAMPING = 0.01
"""Added to the diagonal of (2.15), as a share of its mean, for windows that see one direction."""
_SIGNIFICANCE = 0.5
"""The χ² under which a level's change is dropped. Coarser levels have fitted part of the noise."""
_HIDDEN_SHARE = 0.3  # Of the flow's variance, the part that is missed along the contours of dye.
_LARGEST_SIGMA = 0.25  # In cells². The anti-diffusion of (2.15) is unstable beyond it.


@dataclass(frozen=True)
class LocalFit:
    """The solution of (2.15) in the window round every pixel. The leading axis runs over pairs."""

    increment: Tensor
    variance: Tensor
    """Of the increment's u and v."""
    chi2: Tensor
    """The increment's squared size in its own error ellipse: about 1 if it is only noise."""
    cover: Tensor
    """The share of the window that is seen."""


def local_fit(
    aligned: Aligned, noise_model: ImageNoiseModel, grid: SpectralGrid, window: float
) -> LocalFit:
    """Take steps (b) and (c) of algorithm 2.1 on warped frames, with λ = `window` pixels."""
    passed = band_pass(grid.k2, noise_model.smoothing, noise_model.background) / noise_model.gain
    fx, fy = grid.to_physical(passed * aligned.gradient_hat).unbind(1)
    ft, laplacian = (
        grid.to_physical(passed * part) for part in (aligned.difference_hat, aligned.laplacian_hat)
    )
    seen, cell = aligned.seen, grid.spacing[0] * grid.spacing[1]

    def overall(values: Tensor) -> Tensor:
        return values.sum((-2, -1), keepdim=True) / seen.sum((-2, -1), keepdim=True).clamp_min(1)

    # σ is at most a quarter of a cell², so g_σ is taken with its mean, and merges with g_λ.
    steepness = overall(fx**2 + fy**2) + 1e-12
    width2 = window**2 + (overall(ft**2) / steepness).clamp_max(_LARGEST_SIGMA * cell)
    kernel = torch.exp(-0.5 * width2 * grid.k2)

    def windowed(*fields: Tensor) -> Tensor:
        return grid.to_physical(kernel * grid.to_spectral(torch.stack(fields)))

    xx, xy, yy, change, cover = windowed(fx * fx, fx * fy, fy * fy, ft**2, seen)
    trace = (xx + yy).clamp_min(0) + _DAMPING * steepness
    sigma = (change.clamp_min(0) + _DAMPING * overall(ft**2)) / trace  # (2.13)
    residual = ft + sigma.clamp_max(_LARGEST_SIGMA * cell) / 2 * laplacian
    bx, by = -windowed(fx * residual, fy * residual)  # (2.15)
    xx, yy = (part.clamp_min(0) + _DAMPING * (trace + steepness) / 2 for part in (xx, yy))
    determinant = xx * yy - xy**2
    du, dv = (yy * bx - xy * by) / determinant, (xx * by - xy * bx) / determinant

    # σ is the variance of one point's place. A window averages over this many independent points.
    mean_square = ft.square().sum() / seen.sum().clamp_min(1) + 1e-12
    correlation_area = noise_model.noise**2 * cell / mean_square
    points = (4 * math.pi * width2 / correlation_area).clamp_min(1)
    scatter = sigma * trace / points + 1e-20
    return LocalFit(
        increment=torch.stack([du, dv], dim=1),
        variance=(scatter / determinant)[:, None] * torch.stack([yy, xx], dim=1),
        chi2=(du * bx + dv * by) / scatter / 2,
        cover=cover.clamp(0, 1),
    )


def stochastic_lucas_kanade(images: Tensor, window: float, ratio: float, iterations: int) -> Tensor:
    """Return the mid-point displacements between images and their variances, as (pair, 4, y, x).

    The window shrinks by `ratio` from level to level, down to `window` pixels.
    """
    canvas, drift = Canvas.around(images, MARGIN), large_drift(images)
    scales = pyramid_scales(canvas)
    levels = math.log(2 * _CELLS_PER_WINDOW * scales[0] / window) / -math.log(ratio)
    windows = [window / ratio**level for level in reversed(range(max(1, math.ceil(levels))))]

    def scale_for(width: float) -> int:
        return next((s for s in scales if width >= max(_CELLS_PER_WINDOW * s, 1.01 * window)), 1)

    def refine(pairs: FramePairs, scale: int, batch: slice, fields: Tensor) -> Tensor:
        velocity, variance = fields.split(2, dim=1)
        for width in (width for width in windows if scale_for(width) == scale):
            velocity, variance = _level(pairs, batch, velocity, variance, width, iterations)
        if scale == 1:
            variance = variance + _hidden_variance(pairs, batch, velocity, canvas)
        return torch.cat([velocity, variance], dim=1)

    return dense_fields(images, canvas, torch.cat([drift, torch.zeros_like(drift)], 1), refine)


def _hidden_variance(pairs: FramePairs, batch: slice, velocity: Tensor, canvas: Canvas) -> Tensor:
    """Return the variance of the motion along contours, which leaves no residual for (2.13)."""
    grid, aligned = pairs.grid, pairs.align(velocity, batch)
    noise_model = calibrate([aligned], grid, diffusion=0)
    passed = band_pass(grid.k2, noise_model.smoothing, noise_model.background)
    fx, fy = grid.to_physical(passed * aligned.gradient_hat).unbind(1)
    hidden = hidden_direction(torch.stack([fx * fx, fx * fy, fy * fy], dim=1), grid)
    eddies = canvas.crop(velocity).var((-2, -1), keepdim=True).sum(1, keepdim=True)
    return _HIDDEN_SHARE * eddies * hidden[:, ::2]


def _level(
    pairs: FramePairs,
    batch: slice,
    velocity: Tensor,
    variance: Tensor,
    window: float,
    iterations: int,
) -> tuple[Tensor, Tensor]:
    """Take step 2 of algorithm 2.1, and keep as much of its change as stands out of the noise."""
    grid = pairs.grid
    cell = max(grid.spacing)
    blur, light = coarse_widths(cell) if cell > 1 else (None, None)
    trust = torch.zeros_like(velocity[:, :1])
    for _ in range(iterations):
        aligned = pairs.align(velocity, batch)
        fit = local_fit(aligned, calibrate([aligned], grid, blur, light, diffusion=0), grid, window)
        chi2, cover = grid.blur(torch.stack([fit.chi2 * fit.cover, fit.cover]), 2 * window)
        share = (1 - _SIGNIFICANCE * cover.clamp_min(1e-6) / chi2.clamp_min(1e-12)).clamp(0, 1)
        # The first level has no variance yet, and nothing to fall back on.
        share = torch.where(variance[:, :1] > 0, share[:, None], 1)
        velocity, trust = velocity + share * fit.increment, torch.maximum(trust, share)
    blind = fit.cover[:, None] < 0.1
    trust = torch.where(variance > 0, trust * ~blind, 1)
    return fill(velocity.masked_fill(blind, torch.nan)), torch.lerp(variance, fit.variance, trust)
