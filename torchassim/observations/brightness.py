"""Brightness is kept along the paths between frames: the data term, as normal equations."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchassim.fields.gradients import with_gradient
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.observations.alignment import Aligned
from torchassim.observations.base import Quadratic
from torchassim.observations.locking import locking_pattern

_ENTRIES = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))
_NEIGHBOURHOOD = 6.0
_NEAR_SHARE, _AROUND_SHARE = 0.3, 0.45


@dataclass(frozen=True)
class ImageNoiseModel:
    """How far aligned frames agree, and at which scales. Lengths are in pixels."""

    smoothing: float
    """Width of the Gaussian blur that removes pixel noise."""
    background: float
    """Width of the Gaussian blur that is subtracted, to remove changes of light."""
    noise: float
    """Standard deviation of the white noise between two frames that would cost as much accuracy."""
    diffusion: float
    """Diffusivity of the tracer, in pixels² per frame."""
    gain: float = 1.0
    """What the filter leaves of noise, at the scales that show the motion."""
    locking: float = 0.0
    """The filtered frames give a shift d as d - locking · sin 2πd. `linearise` takes that out."""
    compression: float = 0.0
    """The strength with which the frames were `locking.compressed`."""
    expected_error: float = 0.0
    """Of a shift measured in a small window, from noise and locking: it ranks noise models."""


def band_pass(k2: Tensor, smoothing: float | Tensor, background: float | Tensor) -> Tensor:
    return torch.exp(-0.5 * smoothing**2 * k2) * -torch.expm1(-0.5 * background**2 * k2)


def residual_hat(aligned: Aligned, diffusion: float) -> Tensor:
    """Return the coefficients of I₁ - I₀ - diffusion ΔI along the paths."""
    return aligned.difference_hat - diffusion * aligned.laplacian_hat


@dataclass(frozen=True)
class NormalEquations(Quadratic):
    """The data term to second order in the velocity w about `reference`, summed over cells:

        gradient·δ + δ·curvature·δ / 2,        δ = w - reference.

    The leading axis runs over pairs, and the last two over the cells of the state's grid. Under
    the continuity equation, w has the divergence d as a third component.
    """

    reference: Tensor
    gradient: Tensor
    curvature: Tensor
    """The entries xx, xy and yy, and then any xd, yd and dd."""
    information: Tensor
    """Precision of one velocity component per unit area, less the bias that noise adds."""
    seen: Tensor

    @classmethod
    def join(cls, parts: Sequence["NormalEquations"]) -> "NormalEquations":
        return cls(*(torch.cat([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def weighted(self, weight: float | Tensor) -> "NormalEquations":
        scaled = ("gradient", "curvature", "information")
        return replace(self, **{name: weight * getattr(self, name) for name in scaled})

    def mean_information(self) -> Tensor:
        """Return the information of each pair, averaged over what is seen."""
        return (self.information.sum((-2, -1)) / self.seen.sum((-2, -1)).clamp_min(1)).clamp_min(0)

    def isotropy(self) -> float:
        """Return 1 if cells see all directions of motion alike, and 0 if each sees only one."""
        xx, xy, yy, *_ = self.curvature.unbind(-3)
        return float(2 * _least_eigenvalue(xx, xy, yy).sum() / (xx + yy).sum().clamp_min(1e-30))

    def within(self, share: Tensor) -> "NormalEquations":
        """Return the equations of only this share (pair, y, x) of each cell."""
        vectors = {name: share[:, None] * getattr(self, name) for name in ("gradient", "curvature")}
        return replace(self, **vectors, information=share * self.information)

    def add_curvature(self, change: Tensor, total: Tensor) -> Tensor:
        for entry, (row, column) in zip(self.curvature.unbind(-3), _ENTRIES, strict=False):
            total[:, row].addcmul_(entry, change[:, column])
            if row != column:
                total[:, column].addcmul_(entry, change[:, row])
        return total

    def slope(self, velocity: Tensor) -> Tensor:
        return self.add_curvature(velocity - self.reference, self.gradient.clone())

    def cost(self, velocity: Tensor) -> Tensor:
        change = velocity.detach() - self.reference
        slope = self.add_curvature(change, self.gradient.clone())
        return with_gradient((change * (self.gradient + slope)).sum() / 2, velocity, slope)

    def diagonal(self) -> Tensor:
        return self.curvature[:, :3:2].mean((0, 1))


def linearise(
    aligned: Aligned,
    noise_model: ImageNoiseModel,
    pixels: SpectralGrid,
    reference: Tensor,
    grid: SpectralGrid,
) -> NormalEquations:
    """Reduce pairs that were aligned by the velocity `reference` to normal equations on `grid`."""
    passed = band_pass(pixels.k2, noise_model.smoothing, noise_model.background) / noise_model.gain
    filtered_hat = passed * residual_hat(aligned, noise_model.diffusion)
    residual = pixels.to_physical(filtered_hat)
    slope = pixels.to_physical(passed * aligned.gradient_hat)
    if noise_model.locking:
        residual = residual - noise_model.locking * (locking_pattern(aligned) * slope).sum(1)
    power = pixels.power(filtered_hat)
    mean_k2 = (power * pixels.k2).sum((-2, -1)) / power.sum((-2, -1)).clamp_min(1e-30)
    # Noise is in the mean of a pair too, where it adds this much squared gradient.
    noise_bias = residual.square() * mean_k2[:, None, None] / 4
    weight = _robust_weight(residual.square(), aligned.seen, pixels)
    weight = weight / (noise_model.noise**2 * pixels.spacing[0] * pixels.spacing[1])

    cell = grid.spacing[0] * grid.spacing[1]
    gx, gy = slope.unbind(1)
    products = torch.stack([gx * gx, gx * gy, gy * gy, noise_bias / 2], dim=1) * weight[:, None]
    xx, xy, yy, spurious = resize(products, grid.shape).unbind(1)
    # Along a dye contour the noise's curvature is all there is, and would stall the outer loop, so
    # it is cut. Not in coarse frames, which may be far from aligned: there it keeps steps safe.
    least = _least_eigenvalue(xx, xy, yy)
    cut = torch.minimum(spurious, 0.9 * least) * (pixels.spacing == (1, 1))
    cut = torch.minimum(cut, (xx + yy) / 2 - least)
    curvature = torch.stack([xx - cut, xy, yy - cut], dim=1)
    if aligned.density_hat is not None:  # With the cut, the 3x3 matrices might be indefinite.
        density = pixels.to_physical(passed * aligned.density_hat)[:, None]
        slope = torch.cat([slope, density], dim=1)
        more = resize(slope * density * weight[:, None], grid.shape)
        curvature = torch.cat([torch.stack([xx, xy, yy], dim=1), more], dim=1)
    gradient_hat = pixels.to_spectral(slope * (weight * residual)[:, None])
    return NormalEquations(
        reference,
        cell * grid.to_physical(pixels.resample(gradient_hat, grid)),
        cell * curvature,
        (xx + yy) / 2 - spurious,
        resize(aligned.seen, grid.shape),
    )


def _least_eigenvalue(xx: Tensor, xy: Tensor, yy: Tensor) -> Tensor:
    return (xx + yy) / 2 - torch.hypot((xx - yy) / 2, xy)


def _robust_weight(misfit: Tensor, seen: Tensor, pixels: SpectralGrid) -> Tensor:
    """Return each pixel's precision, relative to that of its pair as a whole.

    This is the weight of a Student t whose scale varies over the frame: the variance is a blend
    of the squared residual at the pixel, around it, and overall.
    """
    cell, axes = max(pixels.spacing), (-2, -1)
    overall = (misfit * seen).sum(axes, keepdim=True) / seen.sum(axes, keepdim=True).clamp_min(1)
    near = pixels.blur(misfit, cell)
    around, cover = pixels.blur(torch.stack([misfit * seen, seen]), _NEIGHBOURHOOD * cell)
    local = _NEAR_SHARE * near + _AROUND_SHARE * around / cover.clamp_min(0.05)
    return seen / (local.clamp_min(0) / (overall + 1e-12) + 1 - _NEAR_SHARE - _AROUND_SHARE)
