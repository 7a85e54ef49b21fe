"""Horn and Schunck's optical flow, on a pyramid with warping."""

import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.conjugate_gradients import conjugate_gradients
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.observations.alignment import FramePairs, pyramid_scales
from torchassim.observations.brightness import band_pass
from torchassim.observations.global_shift import large_drift

_MARGIN = 16
_BLUR, _BACKGROUND = 0.7, 8.0
"""Widths of the band-pass filter, in cells of each level."""
_FEWEST_CELLS = 24
"""A level on which two frames share fewer than this is passed over, as any shift would fit it."""


def horn_schunck(images: Tensor, smoothness: float, warps: int, iterations: int) -> Tensor:
    """Return the displacements (pair, 2, y, x) between images, at their mid-points.

    Minimises Σ (∇I·w + ∂I/∂t)² + α² (|∇u|² + |∇v|²). On each level α is `smoothness` cells times
    the RMS gradient, so that `smoothness` is about the length that the flow is averaged over.
    """
    canvas = Canvas.around(images, _MARGIN)
    velocity = large_drift(images)
    for scale in pyramid_scales(canvas):
        pairs = FramePairs(images, canvas, scale)
        grid = pairs.grid
        passed = band_pass(grid.k2, _BLUR * scale, _BACKGROUND * scale)
        velocity = resize(velocity, grid.shape)
        for batch in pairs.batches():
            for _ in range(warps):
                aligned = pairs.align(velocity[batch], batch)
                slope = grid.to_physical(passed * aligned.gradient_hat) * aligned.seen[:, None]
                change = grid.to_physical(passed * aligned.difference_hat)
                steepness = slope.square().sum((1, 2, 3)) / aligned.seen.sum((1, 2)).clamp_min(1)
                slope, change = (
                    part / (steepness.sqrt() + 1e-6)[:, None, None, None]
                    for part in (slope, change[:, None])
                )
                telling = aligned.seen.sum((1, 2))[:, None, None, None] > _FEWEST_CELLS
                velocity[batch] += telling * _increment(
                    velocity[batch], slope, change, smoothness**2, iterations, grid
                )
    return canvas.crop(velocity)


def _increment(
    velocity: Tensor,
    slope: Tensor,
    change: Tensor,
    alpha2: float,
    iterations: int,
    grid: SpectralGrid,
) -> Tensor:
    """Solve (∇I ∇Iᵀ - α² Δ) δ = α² Δw - ∇I ∂I/∂t by conjugate gradients, for each pair."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2, 3), keepdim=True)

    def apply(field: Tensor) -> Tensor:
        return slope * (slope * field).sum(1, keepdim=True) - alpha2 * _laplacian(field)

    # The same operator, with the images' part replaced by a constant, is diagonal in Fourier space.
    inverse = 1 / (0.25 + alpha2 * grid.k2 * grid.spacing[0] * grid.spacing[1])

    def precondition(field: Tensor) -> Tensor:
        return grid.to_physical(inverse * grid.to_spectral(field))

    target = alpha2 * _laplacian(velocity) - slope * change
    return conjugate_gradients(apply, target, precondition, dot, iterations, floor=1e-20)


def _laplacian(field: Tensor) -> Tensor:
    """The five-point Laplacian, with no flux through the edges."""
    padded = F.pad(field, (1, 1, 1, 1), mode="replicate")
    vertical = padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1]
    return vertical + padded[..., 1:-1, 2:] + padded[..., 1:-1, :-2] - 4 * field
