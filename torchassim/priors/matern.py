"""Matérn energy spectra: their fit to measured variances, and the four that describe a flow."""

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.errors import require_number
from torchassim.fields.biot_savart import state_variance
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import matern
from torchassim.priors.base import Gaussian

_DRIFT_DEVIATION = 100.0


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

    def with_defaults(self, rms: float, length: float, slope: float) -> "Matern":
        rms = rms if self.rms is None else self.rms
        return Matern(rms, self.length or length, self.slope or slope)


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
    return given.with_defaults(rms, _USUAL_LENGTH, _USUAL_SLOPE)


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
    return given.with_defaults(math.sqrt(scale[best]), float(length[best]), float(slope[best]))


class Spectra(NamedTuple):
    """The two parts of the flow, and the change of each per frame that the model misses."""

    rotational: Matern
    divergent: Matern
    rotational_error: Matern
    divergent_error: Matern

    def saved(self) -> dict[str, dict[str, float]]:
        return {name: asdict(part) for name, part in self._asdict().items()}

    @classmethod
    def restored(cls, saved: dict[str, dict[str, float]]) -> "Spectra":
        return cls(**{name: Matern(**part) for name, part in saved.items()})

    def beyond(self, wavenumber: float) -> float:
        """Return the mean square speed of the flow in the waves that are shorter than this one."""
        return self.rotational.beyond(wavenumber) + self.divergent.beyond(wavenumber)

    def variances(self, k2: Tensor, grid: SpectralGrid) -> Tensor:
        """Return each mode's velocity variance: (flow or error, rotational or divergent, ...)."""
        return torch.stack([part.variance(k2, grid) for part in self]).unflatten(0, (2, 2))

    def gaussians(self, grid: SpectralGrid) -> tuple[Gaussian, Gaussian]:
        """Return the distributions of a state and of a model error."""
        flow, error = self.variances(grid.k2, grid)
        # The floor keeps precisions, and their products, within single precision.
        error = torch.maximum(error, 1e-8 * flow).clamp_min(1e-22)
        flow = torch.where(flow > 0, flow.clamp_min(1e-22), 0) * grid.resolved
        flow[:, 0, 0] = _DRIFT_DEVIATION**2
        error[:, 0, 0] = self.rotational_error.rms**2 + self.divergent_error.rms**2 + 1e-4
        error = error * (flow > 0)
        flow, error = state_variance(flow, grid), state_variance(error, grid)
        return Gaussian(grid, flow), Gaussian(grid, error)
