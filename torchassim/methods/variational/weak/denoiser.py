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
from torchassim.methods.variational.weak.inner_loop import Analysis, InnerProblem
from torchassim.methods.variational.weak.solver import Fit, Term
from torchassim.observations.brightness import NormalEquations
from torchassim.observations.continuity import term_of
from torchassim.priors.adapters import correction, form_of
from torchassim.priors.base import Gaussian, Prior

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


def apply_denoiser(fit: Fit[Term]) -> tuple[Fit[Term], dict[str, float]]:
    """Correct a finished fit if its prior is a denoiser. Also return the weight that this got."""
    if form_of(fit.solver.settings.prior) != "denoise":
        return fit, {}
    fit, trial = denoise(fit)
    return fit, {"prior_weight": trial.weight}


def denoise(fit: Fit[Term]) -> tuple[Fit[Term], Trial]:
    fit, given = fit.refined(FINER), fit.solver.settings
    analysis, data = fit.analysis, fit.data
    grid, hidden = analysis.trajectory.grid, left_out(data.seen[0])
    problem = InnerProblem(data.weighted(~hidden), analysis.timing)
    refit = problem.solve(analysis.hyperparameters, analysis.trajectory, given.inner_loops)
    tried, change = (
        missed_by(each, data, fit.statistics, given.prior) for each in (refit, analysis)
    )
    test, states = term_of(data.weighted(hidden), grid), refit.trajectory.states
    weight = weight_by(lambda w: test.cost(velocity_of(states + w * tried, grid)))
    fit = replace(fit, trajectory=Trajectory(analysis.trajectory.states + weight * change, grid))
    return fit, Trial(weight, hidden, velocity_of(states + weight * tried, grid))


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
    errors = {
        gain: resolution(spectra, ObservationStatistics(1, gain * own), grid)[1]
        for gain in (statistics.pairs ** (n / 6) for n in range(7))
    }
    shared = min(errors, key=lambda gain: abs(errors[gain] - error))
    noise = (shared * own * grid.spacing[0] * grid.spacing[1]) ** -0.5
    fitted = replace(spectra.gaussians(grid)[0], information=shared * data.curvature[:, :3])
    gain = fitted.gain(noise)
    noisy = fitted.velocity(analysis.trajectory.states * (gain > 0) / gain.clamp_min(_LEAST_GAIN))
    return noisy, noise, fitted
