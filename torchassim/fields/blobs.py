"""Gaussian vortex and source particles: Cuzol and Mémin's (10) and (11) in the French paper.

Blobs are (..., count, 4): x, y, strength and the logarithm of the radius ε. A blob spreads its
strength as exp(-r²/ε²) / (π ε²), which is vorticity for a vortex and divergence for a source.
Points are (..., 2, points), and the leading axes of the two broadcast.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

X, Y, STRENGTH, LOG_RADIUS = range(4)
PEAK = 0.1016
"""A blob's greatest speed, over its strength divided by its radius."""

_AT_ONCE = {"cpu": 2**18, "other": 2**24}
"""Pairs of a blob and a point in one chunk: what stays in a CPU's cache, or keeps a GPU busy."""


def source_velocity(points: Tensor, blobs: Tensor) -> Tensor:
    """Return Σ γ (x - xⱼ) (1 - exp(-r²/ε²)) / (2π r²), as (..., 2, points)."""
    return _in_chunks(_outflow, 2, points, blobs)


def vortex_velocity(points: Tensor, blobs: Tensor) -> Tensor:
    """Return the same turned from x towards y, so that ∂v/∂x - ∂u/∂y has the strength's sign."""
    return turned(source_velocity(points, blobs))


def density(points: Tensor, blobs: Tensor) -> Tensor:
    """Return the vorticity of vortices, or the divergence of sources, as (..., 1, points)."""
    return _in_chunks(_density, 1, points, blobs)


def turned(vectors: Tensor) -> Tensor:
    """Turn (..., 2, points) by a right angle: (u, v) becomes (-v, u)."""
    return torch.stack([-vectors[..., 1, :], vectors[..., 0, :]], dim=-2)


def source_jacobian(points: Tensor, blobs: Tensor) -> Tensor:
    """Return how u, v and the divergence follow each parameter of blobs: (count, 4, 3, points).

    Autograd would need a pass for each parameter, though a blob depends on four of them only.
    """
    dx, dy, s, inverse = _geometry(points, blobs)
    strength, decay = blobs[:, STRENGTH, None], _decay(s)
    bell, falloff = decay * (inverse / math.pi), (1 - decay) / s * (inverse / (2 * math.pi))
    bending = strength * (bell - 2 * falloff) * inverse / s
    along, peak = strength * falloff, strength * bell
    rows = [
        [-along - bending * dx * dx, -bending * dx * dy, 2 * peak * inverse * dx],
        [-bending * dx * dy, -along - bending * dy * dy, 2 * peak * inverse * dy],
        [falloff * dx, falloff * dy, bell],
        [-peak * dx, -peak * dy, 2 * peak * (s - 1)],
    ]
    return torch.stack([part for row in rows for part in row], dim=1).unflatten(1, (4, 3))


def _geometry(points: Tensor, blobs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return x - xⱼ, y - yⱼ and s = r²/ε², as (..., count, points), and 1/ε².

    s stops short of 0, where (1 - exp(-s))/s would be lost to rounding. That ratio is flat there,
    so the velocity at a centre is exactly 0, and its gradient is right to half the digits.
    """
    dx = points[..., :1, :] - blobs[..., X, None]
    dy = points[..., 1:, :] - blobs[..., Y, None]
    inverse = torch.exp(-2 * blobs[..., LOG_RADIUS, None])
    s = (dx * dx).addcmul_(dy, dy).mul(inverse).clamp_min(torch.finfo(dx.dtype).eps ** 0.5)
    return dx, dy, s, inverse


def _decay(s: Tensor) -> Tensor:
    """Return exp(-s). On a CPU, base 2 is several times faster, and subnormals far slower."""
    return torch.exp2(s.clamp_max(45).mul_(-1 / math.log(2)))


def _outflow(points: Tensor, blobs: Tensor) -> Tensor:
    dx, dy, s, inverse = _geometry(points, blobs)
    shape = (1 - _decay(s)) / s
    scale = (blobs[..., STRENGTH, None] * inverse / (2 * math.pi)).mT
    return torch.cat([scale @ (shape * dx), scale @ (shape * dy)], dim=-2)


def _density(points: Tensor, blobs: Tensor) -> Tensor:
    _, _, s, inverse = _geometry(points, blobs)
    return (blobs[..., STRENGTH, None] * inverse / math.pi).mT @ _decay(s)


def _in_chunks(
    kernel: Callable[[Tensor, Tensor], Tensor], channels: int, points: Tensor, blobs: Tensor
) -> Tensor:
    """Evaluate a kernel on a few samples and points at a time, so that memory stays bounded."""
    batch = torch.broadcast_shapes(points.shape[:-2], blobs.shape[:-2])
    count, size = blobs.shape[-2], points.shape[-1]
    if count * size == 0:
        return points.new_zeros(*batch, channels, size)
    points, blobs = (
        part.expand(*batch, -1, -1).reshape(-1, *part.shape[-2:]) for part in (points, blobs)
    )
    width = max(1, _AT_ONCE["cpu" if points.device.type == "cpu" else "other"] // count)
    samples = max(1, width // size)
    chunks = [
        torch.cat([kernel(part, some) for part in where.split(width, dim=-1)], dim=-1)
        for where, some in zip(points.split(samples), blobs.split(samples), strict=True)
    ]
    return torch.cat(chunks).reshape(*batch, channels, size)
