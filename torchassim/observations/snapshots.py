"""Frames as noisy copies of a pseudo-image: Herlin et al.'s (16)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import fill, resize
from torchassim.fields.rings import Radial

_NOISE_RANGE = 100.0
"""The noise is nowhere taken as weaker than its strongest, divided by this."""
_LEAST_NOISE = 1e-7
_WHITE_FROM = 2.2
"""In radians per pixel."""
_DEGREES = 16
"""Of the Student t that the errors follow."""


def tracer_spectrum(images: Tensor) -> Radial:
    """Return the spectral density of frames (time, y, x) without their white noise."""
    shape = images.shape[-2], images.shape[-1]
    grid = SpectralGrid(shape, shape, images.device, images.dtype)
    y, x = (torch.hann_window(n + 1, device=grid.device)[1:] for n in shape)
    window = y[:, None] * x
    seen = (window.square() * ~images.isnan()).mean((1, 2)).sum().clamp_min(1e-6)
    power = grid.power(grid.to_spectral(window * fill(images))).sum(0) * grid.area / seen
    whole = Radial.of(power, grid)
    white = whole.values[whole.k > min(_WHITE_FROM, float(whole.k[-2]))].mean()
    # What chance alone might add to a ring is not counted as signal.
    excess = whole.values - white * (1 + 3 / (whole.modes * len(images) / 4).sqrt())
    return replace(whole, values=excess.maximum(1e-3 * white / whole.k**2).clamp_min(1e-10))


@dataclass(frozen=True)
class Snapshots:
    """Frames (time, y, x) on the cells of `grid`. Each may be brighter by its own constant."""

    grid: SpectralGrid
    images: Tensor
    seen: Tensor
    """The share of each cell that shows. Clouds, land and the margin have 0."""
    weight: Tensor
    """The same, lowered for outliers."""
    noise: Radial
    """The spectral density of what the pseudo-image misses."""

    @classmethod
    def of(cls, images: Tensor, grid: SpectralGrid, noise: Radial) -> "Snapshots":
        """Take pixels over the grid's area, with NaN where nothing is seen."""
        seen = resize((~images.isnan()).to(images), grid.shape)
        means = resize(images.nan_to_num(), grid.shape) / seen.clamp_min(1e-6)
        seen = (2 * seen - 1).clamp_min(0)
        return cls(grid, means, seen, seen, noise)

    def offsets(self, pseudo: Tensor) -> Tensor:
        """Return (time, 1, 1): how much brighter each frame is than the pseudo-image."""
        total = self.weight.sum((1, 2), keepdim=True).clamp_min(1e-6)
        return (self.weight * (self.images - pseudo)).sum((1, 2), keepdim=True) / total

    def cost(self, pseudo: Tensor) -> Tensor:
        power = self._power(self._residual(pseudo) * self.weight)
        return (power / self.noise.on(self.grid)).sum() / 2

    def precision(self, grid: SpectralGrid) -> Tensor:
        """Return that of each mode of an image on this grid, from all the frames together."""
        return grid.area * self.depth / self.noise.on(grid)

    @property
    def depth(self) -> float:
        """How many frames show a cell that any shows, on average."""
        return max(float(self.seen.sum() / self.seen.amax(0).sum().clamp_min(1e-6)), 1.0)

    def calibrated(self, pseudo: Tensor, tracer: Radial, noise: float | None) -> "Snapshots":
        """Return the frames with the noise that this fit leaves, or white noise of a given size."""
        residual = self._residual(pseudo)
        squares = self.seen * residual.square()
        usual = (squares.sum() / self.seen.sum().clamp_min(1e-6)).clamp_min(1e-20)
        weight = self.seen * ((_DEGREES + 1) / (_DEGREES + squares / usual)).sqrt()
        frames = self.seen.square().mean((1, 2)).sum().clamp_min(1e-6)
        left = Radial.of(self._power(residual * weight) / frames, self.grid)
        # The pseudo-image has taken up one frame's worth of the noise, where it follows the frames.
        signal = self.depth * tracer.at(left.k)
        values = left.values / (1 - signal / (signal + left.values) / max(self.depth, 1.5))
        values = values.clamp_min(max(float(values.max()) / _NOISE_RANGE, _LEAST_NOISE))
        import os
        if os.environ.get("WHITE"): values = torch.full_like(values, float((values*left.modes*left.k**2*tracer.at(left.k)).sum()/(left.modes*left.k**2*tracer.at(left.k)).sum()))
        if noise is not None:
            values = torch.full_like(values, noise**2)
        return replace(self, weight=weight, noise=replace(left, values=values))

    def information(self, tracer: Radial, times: Tensor) -> float:
        """Return the precision of one component of a steady velocity, per unit area."""
        signal, noise = tracer.on(self.grid), self.noise.on(self.grid)
        known = signal * self.depth * signal / (self.depth * signal + noise)
        slope = (self.grid.multiplicity * self.grid.k2 / 2 * known / noise).sum() / self.grid.area
        shown, times = self.seen.sum((1, 2)), times.to(self.seen)
        middle = (shown * times).sum() / shown.sum().clamp_min(1e-6)
        lever = (shown * (times - middle).square()).sum() / self.seen.amax(0).sum().clamp_min(1e-6)
        return float(slope * lever)

    def _residual(self, pseudo: Tensor) -> Tensor:
        return pseudo + self.offsets(pseudo) - self.images

    def _power(self, fields: Tensor) -> Tensor:
        return self.grid.power(self.grid.to_spectral(fields)).sum(0) * self.grid.area
