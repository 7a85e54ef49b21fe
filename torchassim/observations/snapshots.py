"""Frames as noisy copies of a pseudo-image: Herlin et al.'s (16)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.conjugate_gradients import conjugate_gradients
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import fill, resize
from torchassim.fields.rings import Radial

_TAIL = 0.03
"""Edges and fronts keep a spectrum from falling faster than k⁻⁴ by more than this factor."""
_LEAST_NOISE = 1e-7
_WHITE_FROM = 2.2
"""In radians per pixel."""
_GAP_FADE, _KRIGING_STEPS = 4.0, 40
_DEGREES = 16
"""Of the Student t that the errors follow."""


def tracer_spectrum(images: Tensor) -> Radial:
    """Return the spectral density of frames (time, y, x) without their white noise."""
    whole, white, excess = _above_white(images)
    tail = _TAIL * (excess * whole.k**4).cummax(0).values / whole.k**4
    return replace(whole, values=excess.maximum(tail).maximum(1e-3 * white / whole.k**2) + 1e-10)


def coherent_part(residual: Tensor) -> Tensor:
    """Return a residual (time, y, x) without its white noise, fading to 0 inside its gaps."""
    whole, white, excess = _above_white(residual)
    canvas = Canvas.around(residual, min(residual.shape[-2:]) // 8)
    grid, values = canvas.pixels, canvas.embed(residual)
    seen, floor = ~values.isnan(), 1e-6 * white
    signal = replace(whole, values=excess.maximum(floor)).on(grid)

    def covariance(weights: Tensor) -> Tensor:
        return grid.to_physical(signal * grid.to_spectral(weights))

    def whiten(fields: Tensor) -> Tensor:
        return seen * grid.to_physical(grid.to_spectral(fields) / (signal + white))

    def observed(weights: Tensor) -> Tensor:
        return seen * covariance(weights) + white * weights

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True)

    weights = conjugate_gradients(observed, values.nan_to_num(), whiten, dot, _KRIGING_STEPS, 1e-30)
    return canvas.crop(covariance(weights))


def _above_white(images: Tensor) -> tuple[Radial, Tensor, Tensor]:
    """Return the spectral density of fields, that of their white noise, and what exceeds it."""
    shape = images.shape[-2], images.shape[-1]
    grid = SpectralGrid(shape, shape, images.device, images.dtype)
    y, x = (torch.hann_window(n + 1, device=grid.device)[1:] for n in shape)
    window, seen = y[:, None] * x, ~images.isnan()
    # Gaps are bridged so that they have no edges, and fade out so that the bridges add nothing.
    filled = fill(images)
    window = window * grid.blur(seen.to(images), _GAP_FADE).clamp_min(0)
    filled = filled - (window * filled).sum((1, 2), True) / window.sum((1, 2), True).clamp_min(1e-6)
    shown = (window.square() * seen).mean((1, 2)).sum().clamp_min(1e-6)
    whole = Radial.of(
        grid.power(grid.to_spectral(window * filled)).sum(0) * grid.area / shown, grid
    )
    white = whole.values[whole.k > min(_WHITE_FROM, float(whole.k[-2]))].mean() + 1e-12
    # What chance alone might add to a ring is not counted.
    return whole, white, whole.values - white * (1 + 3 / (whole.modes * len(images) / 4).sqrt())


@dataclass(frozen=True)
class Snapshots:
    """Frames (time, y, x) on the cells of `grid`. Each may be brighter by its own constant."""

    grid: SpectralGrid
    images: Tensor
    seen: Tensor
    """The share of each cell that shows. Clouds, land and the margin have 0."""
    weight: Tensor
    """The same, lowered for outliers."""
    noise: float = 1.0
    """The variance of the white noise in a pixel that would hide as much of the motion."""

    @classmethod
    def of(cls, images: Tensor, grid: SpectralGrid) -> "Snapshots":
        """Take pixels over the grid's area, with NaN where nothing is seen."""
        seen = resize((~images.isnan()).to(images), grid.shape)
        means = resize(images.nan_to_num(), grid.shape) / seen.clamp_min(1e-6)
        seen = (2 * seen - 1).clamp_min(0)
        return cls(grid, means, seen, seen)

    def offsets(self, pseudo: Tensor) -> Tensor:
        """Return (time, 1, 1): how much brighter each frame is than the pseudo-image."""
        total = self.weight.sum((1, 2), keepdim=True).clamp_min(1e-6)
        return (self.weight * (self.images - pseudo)).sum((1, 2), keepdim=True) / total

    def cost(self, pseudo: Tensor) -> Tensor:
        cell = math.prod(self.grid.spacing)
        return (self.weight * self._residual(pseudo).square()).sum() * (cell / self.noise / 2)

    @property
    def depth(self) -> float:
        """How many frames show a cell that any shows, on average."""
        return max(float(self.seen.sum() / self.seen.amax(0).sum().clamp_min(1e-6)), 1.0)

    def calibrated(self, pseudo: Tensor, tracer: Radial, noise: float | None) -> "Snapshots":
        """Return the frames with the noise that this fit leaves, or white noise of a given size."""
        residual = self._residual(pseudo)
        squares = self.seen * residual.square()
        usual = (squares.sum() / self.seen.sum().clamp_min(1e-6)).clamp_min(1e-20)
        weight = self.seen * (_DEGREES + 1) / (_DEGREES + squares / usual)
        if noise is not None:
            return replace(self, weight=weight, noise=noise**2)
        grid, frames = self.grid, self.seen.mean((1, 2)).sum().clamp_min(1e-6)
        power = grid.power(grid.to_spectral(residual * weight.sqrt())).sum(0)
        left = Radial.of(power * grid.area / frames, grid)
        # The pseudo-image has taken up one frame's worth of the noise, where it follows the frames.
        signal = self.depth * tracer.at(left.k)
        followed = signal / (signal + left.values)
        density = left.values / (1 - followed / max(self.depth, 1.5))
        slopes = left.modes * left.k**2 * signal * followed
        noise = float((slopes * density).sum() / slopes.sum().clamp_min(1e-30))
        return replace(self, weight=weight, noise=max(noise, _LEAST_NOISE))

    def information(self, tracer: Radial, times: Tensor) -> float:
        """Return the precision of one component of a steady velocity, per unit area."""
        signal, noise = tracer.on(self.grid), self.noise
        known = signal * self.depth * signal / (self.depth * signal + noise)
        slope = (self.grid.multiplicity * self.grid.k2 / 2 * known / noise).sum() / self.grid.area
        shown, times = self.seen.sum((1, 2)), times.to(self.seen)
        middle = (shown * times).sum() / shown.sum().clamp_min(1e-6)
        lever = (shown * (times - middle).square()).sum() / self.seen.amax(0).sum().clamp_min(1e-6)
        return max(float(slope * lever), 1e-12)

    def shares_of_motion(self, tracer: Radial) -> tuple[Tensor, Tensor]:
        """Return wavenumbers, and each one's share in what the frames show of the motion."""
        signal = self.depth * tracer.values
        slopes = tracer.modes * tracer.k**2 * signal.square() / (signal + self.noise)
        return tracer.k, slopes / slopes.sum()

    def pixel_noise(self, pseudo: Tensor) -> float:
        """Return the variance of what the pseudo-image misses, at whatever scale."""
        squares = (self.weight * self._residual(pseudo).square()).sum()
        return max(float(squares / self.weight.sum().clamp_min(1e-6)), _LEAST_NOISE)

    def _residual(self, pseudo: Tensor) -> Tensor:
        return pseudo + self.offsets(pseudo) - self.images
