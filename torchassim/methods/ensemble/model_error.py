"""Online estimates of the model's error and of the flow's spectra. What the user has set stays."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.fields.biot_savart import state_of
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.rings import isotropic, power_within, rings_of
from torchassim.methods.ensemble.analysis import innovations_of
from torchassim.methods.ensemble.model import StochasticModel
from torchassim.methods.settings import ModelSettings
from torchassim.observations.measurement import Measurement
from torchassim.priors.matern import Spectra, fit_spectrum

# Heuristics.
_SCORE_MEMORY = _TREND_MEMORY = 0.8  # The weight of the past, from one frame to the next.
_RATIO_LIMITS = (0.5, 1000.0)  # The forcing's variance may rise much faster than it falls.
_LEAST_FORCING = 0.005  # As a share of each shell's deviation in the flow. No model is exact.
_LEAST_NOISE = 0.25  # The least share of its stated variance that the noise is found to have.
_LARGEST_FORCING = 10.0  # Its RMS, in pixels per step.


def score_models(
    model: StochasticModel, analysis: Tensor, measurement: Measurement, taper: Tensor, span: float
) -> StochasticModel:
    """Score both candidates' forecasts from the last analysis, `span` steps ago, on a new pair."""
    dynamics = (model.dynamics_of(each, model.default_viscosity) for each in model.candidates)
    forecasts = torch.stack([each.advance(analysis, span) for each in dynamics])
    first, second = innovations_of(forecasts, measurement) * taper
    # This runs from -1, if the first is exact, to 1, if the second is.
    gap = first - second
    score = ((gap * (first + second)).sum() / gap.square().sum().clamp_min(1e-9)).clamp(-1, 1)
    return replace(model, score=_SCORE_MEMORY * model.score + float(score.nan_to_num(-1)))


def fit_forcing(
    model: StochasticModel,
    innovations: Tensor,
    measurement: Measurement,
    taper: Tensor,
    given: ModelSettings,
) -> tuple[StochasticModel, float]:
    """Return a model whose forcing explains the innovations, and their size over the expected one.

    The members' perturbed innovations should scatter as widely as their mean is large. In each
    wavenumber shell, the forcing is multiplied by the ratio of the two, as in Desroziers' method.
    """
    grid, spectra = model.grid, model.spectra
    k2, modes, ratio = _excess(measurement.adjoint(innovations) * taper, grid)
    flow, forcing = spectra.variances(k2, grid)
    wanted = (forcing * ratio).maximum(_LEAST_FORCING**2 * flow)
    # A shell counts as far as its forcing shows above the noise.
    precision = float(measurement.typical_precision().max())
    signal = wanted.maximum(forcing) * precision * math.prod(grid.shape)
    evidence = modes * float(taper.square().mean()) * (signal / (1 + signal)).sqrt() + 1e-30
    errors = list(spectra[2:])
    for part, fixed in enumerate(given.spectra[2:]):
        if given.spectra[part].rms != 0:
            power, weight = wanted[part], evidence[part]
            errors[part] = fit_spectrum(k2, power, weight, grid.area, fixed, _LARGEST_FORCING)
    spectra = Spectra(*spectra[:2], *errors)
    return replace(model, spectra=spectra), math.sqrt((evidence * ratio).sum() / evidence.sum())


def _excess(descent: Tensor, grid: SpectralGrid) -> tuple[Tensor, Tensor, Tensor]:
    """Return k², the modes, and the mean's power over the scatter's, for both parts of Hᵀ R⁻¹ d."""
    parts = state_of(descent, grid) * grid.inverse_k2.sqrt()
    mean = parts.mean(0)
    power = torch.stack([grid.power(mean), grid.power(parts - mean).sum(0) / (len(parts) - 1)])
    # Modes that the state does not hold show how far the noise is overstated. Half is believed.
    found, expected = (power * (1 - grid.resolved)).sum((-2, -1))
    noise = float((found / expected.clamp_min(1e-30)).min().clamp(_LEAST_NOISE, 1).sqrt())
    k2, modes, (found, expected) = rings_of(power, grid)
    return k2, modes, (found / (noise * expected).clamp_min(1e-300)).clamp(*_RATIO_LIMITS)


def fit_flow(
    model: StochasticModel, members: Tensor, taper: Tensor, given: ModelSettings
) -> StochasticModel:
    """Return a model with the spectra of the mean, fitted where it stands above the spread."""
    grid, mean = model.grid, members.mean(0)
    spread = power_within(taper, members - mean, grid).sum(0) / (len(members) - 1)
    power = torch.stack([power_within(taper, mean, grid), spread]) * grid.inverse_k2
    k2, modes, (known, unknown) = rings_of(power, grid)
    total = (known + unknown).clamp_min(1e-300)
    evidence = modes * float(taper.square().mean()) * (known / total) ** 4 + 1e-9
    speeds = 1.5 * (modes * total).sum(1).sqrt()
    rotational, divergent = (
        fit_spectrum(k2, known[part], evidence[part], grid.area, fixed, float(speeds[part]))
        for part, fixed in enumerate(given.spectra[:2])
    )
    return replace(model, spectra=Spectra(rotational, divergent, *model.spectra[2:]))


@dataclass(frozen=True)
class Trend:
    """Regresses each correction of the mean on the one before, in each wavenumber shell.

    A pair of frames shows the flow half a frame before the second. Without this, a stream that
    speeds up would be reported that much late. A camera's shake does not last, and is left alone.
    """

    grid: SpectralGrid
    last: Tensor
    products: Tensor
    squares: Tensor

    @classmethod
    def none(cls, grid: SpectralGrid) -> "Trend":
        zero = torch.zeros_like(grid.ik)
        return cls(grid, zero, zero.real.clone(), zero.real.clone())

    def after(self, correction: Tensor) -> "Trend":
        product = (correction * self.last.conj()).real
        square = (correction.abs().square() + self.last.abs().square()) * (self.last != 0) / 2
        sums = _TREND_MEMORY * self.products + product, _TREND_MEMORY * self.squares + square
        return Trend(self.grid, correction, *sums)

    def per_step(self) -> Tensor:
        """Return the change of the state to expect, beyond the model's."""
        products, squares = (isotropic(part, self.grid) for part in (self.products, self.squares))
        return (products / squares.clamp_min(1e-30)).clamp(0, 1) * self.last
