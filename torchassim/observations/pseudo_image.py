"""Frames as noisy copies of a pseudo-image: Herlin et al.'s (16)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.fields.rings import Radial

_LEAST_NOISE = 1e-7
_DEGREES = 16
"""Of the Student t that the errors follow."""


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

    def information(self, tracer: Radial, frame_times: Sequence[float]) -> float:
        """Return the precision of one component of a steady velocity, per unit area."""
        signal, noise = tracer.on(self.grid), self.noise
        known = signal * self.depth * signal / (self.depth * signal + noise)
        slope = (self.grid.multiplicity * self.grid.k2 / 2 * known / noise).sum() / self.grid.area
        shown, times = self.seen.sum((1, 2)), self.seen.new_tensor(frame_times)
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
        """Each frame's own offset of brightness is taken out."""
        total = self.weight.sum((1, 2), keepdim=True).clamp_min(1e-6)
        offsets = (self.weight * (self.images - pseudo)).sum((1, 2), keepdim=True) / total
        return pseudo + offsets - self.images
