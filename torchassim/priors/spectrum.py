"""A three-parameter energy spectrum, and its fit to measured variances."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.errors import require_number
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import matern


@dataclass(frozen=True)
class Spectrum:
    """The spectrum of a velocity field. A value left at None is chosen from the data."""

    rms: float | None = None
    """Root mean square speed, in pixels per frame."""
    length: float | None = None
    """Size of the largest eddies in pixels: the spectrum bends at wavenumber 1/length."""
    slope: float | None = None
    """Energy falls as k^-slope at smaller scales. Above 1; larger is smoother."""

    def __post_init__(self) -> None:
        require_number("rms", self.rms, 0)
        require_number("length", self.length, 0, strict=True)
        require_number("slope", self.slope, 1, strict=True)

    def _with_defaults(self, rms: float, length: float, slope: float) -> "Matern":
        return Matern(
            rms if self.rms is None else self.rms, self.length or length, self.slope or slope
        )


@dataclass(frozen=True)
class Matern:
    """A `Spectrum` with every value known."""

    rms: float
    length: float
    slope: float

    def variance(self, k2: Tensor, grid: SpectralGrid) -> Tensor:
        """Return the variance of the velocity in one mode of the grid, at these wavenumbers."""
        return self.rms**2 * matern(k2, self.length, self.slope, grid.area)

    def beyond(self, wavenumber: float) -> float:
        """Return the mean square speed of all the waves that are shorter than this one."""
        return float(self.rms**2 * (1 + (wavenumber * self.length) ** 2) ** ((1 - self.slope) / 2))


# What is believed before the data speak: means and deviations of the slope and of log(length).
_USUAL_SLOPE, _SLOPE_DEVIATION = 3.0, 1.0
_USUAL_LENGTH, _LENGTH_DEVIATION = 30.0, 0.7
_LEAST_RMS = 1e-4
_LENGTHS = [2 ** (quarters / 4) for quarters in range(4, 37)]
_SLOPES = [tenths / 10 for tenths in range(12, 81)]


def first_guess(given: Spectrum, rms: float) -> Matern:
    return given._with_defaults(rms, _USUAL_LENGTH, _USUAL_SLOPE)


def fit_spectrum(
    k2: Tensor, variance: Tensor, modes: Tensor, area: float, given: Spectrum, largest_rms: float
) -> Matern:
    """Return the likeliest spectrum, when `modes` modes near each k² showed this mean variance.

    This is Whittle's likelihood, searched over length and slope, with the amplitude in closed form.
    """
    lengths = k2.new_tensor(_LENGTHS if given.length is None else [given.length])
    slopes = k2.new_tensor(_SLOPES if given.slope is None else [given.slope])
    length, slope = torch.cartesian_prod(lengths, slopes).unbind(1)
    shapes = matern(k2, length[:, None], slope[:, None], area)
    scale = (modes * variance / shapes).sum(1) / modes.sum()
    scale = scale.clamp_max(largest_rms**2).clamp_min(_LEAST_RMS**2)
    if given.rms is not None:
        scale = torch.full_like(scale, max(given.rms, _LEAST_RMS) ** 2)
    model = scale[:, None] * shapes
    misfit = (modes * (model.log() + variance / model)).sum(1)
    misfit += ((slope - _USUAL_SLOPE) / _SLOPE_DEVIATION).square()
    misfit += ((length / _USUAL_LENGTH).log() / _LENGTH_DEVIATION).square()
    best = misfit.argmin()
    return given._with_defaults(math.sqrt(scale[best]), float(length[best]), float(slope[best]))
