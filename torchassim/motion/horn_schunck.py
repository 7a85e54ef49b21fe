"""Horn and Schunck's optical flow, on a pyramid with warping."""

import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.conjugate_gradients import conjugate_gradients
from torchassim.fields.grid import SpectralGrid
from torchassim.motion.large_drift import large_drift
from torchassim.motion.pyramid import MARGIN, dense_fields
from torchassim.observations.alignment import Aligned, FramePairs
from torchassim.observations.brightness import band_pass

# Heuristics.
_BLUR, _BACKGROUND = 0.7, 8.0  # Widths of the band-pass filter, in cells of each level.
_FEWEST_CELLS = 24  # Any shift would fit a level on which two frames share fewer.


def horn_schunck(images: Tensor, smoothness: float, warps: int, iterations: int) -> Tensor:
    """Return the displacements (pair, 2, y, x) between images, at their mid-points.

    Minimises Σ (∇I·w + ∂I/∂t)² + α² (|∇u|² + |∇v|²). On each level α is `smoothness` cells times
    the RMS gradient, so that `smoothness` is about the length that the flow is averaged over.
    """

    def refine(pairs: FramePairs, scale: int, batch: slice, velocity: Tensor) -> Tensor:
        for _ in range(warps):
            aligned = pairs.align(velocity, batch)
            velocity += _increment(velocity, aligned, pairs.grid, scale, smoothness**2, iterations)
        return velocity

    return dense_fields(images, Canvas.around(images, MARGIN), large_drift(images), refine)


def _increment(
    velocity: Tensor, pairs: Aligned, grid: SpectralGrid, scale: int, alpha2: float, iterations: int
) -> Tensor:
    """Solve (∇I ∇Iᵀ - α² Δ) δ = α² Δw - ∇I ∂I/∂t by conjugate gradients, for each pair."""
    passed, seen = band_pass(grid.k2, _BLUR * scale, _BACKGROUND * scale), pairs.seen[:, None]
    slope = grid.to_physical(passed * pairs.gradient_hat) * seen
    cells, squares = (part.sum((1, 2, 3), keepdim=True) for part in (seen, slope.square()))
    rms = (squares / cells.clamp_min(1)).sqrt() + 1e-6
    slope, change = slope / rms, grid.to_physical(passed * pairs.difference_hat)[:, None] / rms

    def apply(field: Tensor) -> Tensor:
        return slope * (slope * field).sum(1, keepdim=True) - alpha2 * _laplacian(field)

    # The same operator, with the images' part replaced by a constant, is diagonal in Fourier space.
    inverse = 1 / (0.25 + alpha2 * grid.k2 * grid.spacing[0] * grid.spacing[1])

    def precondition(field: Tensor) -> Tensor:
        return grid.to_physical(inverse * grid.to_spectral(field))

    target = alpha2 * _laplacian(velocity) - slope * change
    step = conjugate_gradients(apply, target, precondition, iterations, floor=1e-20)
    return (cells > _FEWEST_CELLS) * step


def _laplacian(field: Tensor) -> Tensor:
    """The five-point Laplacian, with no flux through the edges."""
    padded = F.pad(field, (1, 1, 1, 1), mode="replicate")
    vertical = padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1]
    return vertical + padded[..., 1:-1, 2:] + padded[..., 1:-1, :-2] - 4 * field
