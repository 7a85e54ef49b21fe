"""A denoiser as a prior: it corrects the fit of the Gaussian, as far as left-out data agree.

The Gaussian's fit is the Wiener filter of some noisy velocities. The denoiser gets those, and what
it finds beyond that filter is added to the fit.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import velocity_of
from torchassim.methods.variational.evidence import ObservationStatistics, resolution
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.weak.inner_loop import Analysis, analyse, term_of
from torchassim.methods.variational.weak.outer_loop import OuterLoop
from torchassim.observations.brightness import NormalEquations
from torchassim.priors.adapters import correction, form_of
from torchassim.priors.base import Gaussian, Prior
from torchassim.priors.spectral import SpectralPrior

FINER = 1.6
_LEFT_OUT = 0.2
_DOUBT = 0.5
"""Before the data speak, the weight that serves them best is 1/2, give or take this."""
_LEAST_GAIN = 1e-6


class Trial(NamedTuple):
    """How a denoiser did on a fit that lacked some of the data."""

    weight: float
    hidden: Tensor
    """(y, x): the cells that were left out."""
    velocity: Tensor
    """Of that fit, as the denoiser corrects it with this weight."""


def apply_denoiser(fit: OuterLoop) -> dict[str, float]:
    """Correct a finished fit if its prior is a denoiser, and return the weight that this got."""
    return {"prior_weight": denoise(fit).weight} if form_of(fit.settings.prior) == "denoise" else {}


def denoise(fit: OuterLoop) -> Trial:
    prior = fit.settings.prior
    fit.look_closer(FINER)
    analysis, data = fit.analysis, fit.data
    grid, hidden = analysis.trajectory.grid, left_out(data.seen[0])
    refit = analyse(
        data.weighted(~hidden),
        analysis.hyperparameters,
        SpectralPrior(),
        analysis.trajectory,
        LBFGS(),
        fit.settings.inner_loops,
        fit.timing,
    )
    tried, test = (
        missed_by(refit, data, fit.statistics, prior),
        term_of(data.weighted(hidden), grid),
    )
    weight = weight_by(lambda w: test.cost(velocity_of(refit.trajectory.states + w * tried, grid)))
    change = weight * missed_by(analysis, data, fit.statistics, prior)
    fit.trajectory = Trajectory(analysis.trajectory.states + change, grid)
    return Trial(weight, hidden, velocity_of(refit.trajectory.states + weight * tried, grid))


def left_out(field: Tensor) -> Tensor:
    """Return the same scattered cells (y, x) for any field of this shape."""
    draws = torch.rand(field.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return (draws < _LEFT_OUT).to(field.device)


def weight_by(cost: Callable[[float], Tensor]) -> float:
    """Return the largest weight up to 1 that does not raise the cost of the left-out data.

    That is twice the one that lowers it most, which is too timid: the refit has seen much of those
    data through their neighbours.
    """
    return least_cost_weight(cost, factor=2)


def least_cost_weight(cost: Callable[[float], Tensor], factor: float = 1) -> float:
    """Return `factor` times the weight that lowers a quadratic cost most, kept from 0 to 1."""
    none, half, whole = (float(cost(weight)) for weight in (0.0, 0.5, 1.0))
    curvature = max(4 * (none - 2 * half + whole), 0.0)
    slope = whole - none - curvature / 2
    weight = factor * (_DOUBT**-2 / 2 - slope) / (_DOUBT**-2 + curvature)
    return min(max(weight, 0.0), 1.0) if math.isfinite(weight) else 0.0


def missed_by(
    analysis: Analysis, data: NormalEquations, statistics: ObservationStatistics, prior: Prior
) -> Tensor:
    return correction(prior, *noisy_view(analysis, data, statistics))


def noisy_view(
    analysis: Analysis, data: NormalEquations, statistics: ObservationStatistics
) -> tuple[Tensor, float, Gaussian]:
    """Return the arguments of `denoise`: velocities in white noise that would give this fit."""
    grid, spectra = analysis.trajectory.grid, analysis.hyperparameters.spectra
    own = max(statistics.information * statistics.weight, 1e-12)
    error = resolution(spectra, statistics, grid)[1]
    # The dynamics let each state share in the data of some others.
    shared = min(
        (statistics.pairs ** (n / 6) for n in range(7)),
        key=lambda n: abs(
            resolution(spectra, ObservationStatistics(1, n * own, 0, 1), grid)[1] - error
        ),
    )
    noise = (shared * own * grid.spacing[0] * grid.spacing[1]) ** -0.5
    fitted = replace(spectra.gaussians(grid)[0], information=shared * data.curvature[:, :3])
    gain = fitted.gain(noise)
    noisy = fitted.velocity(analysis.trajectory.states * (gain > 0) / gain.clamp_min(_LEAST_GAIN))
    return noisy, noise, fitted
