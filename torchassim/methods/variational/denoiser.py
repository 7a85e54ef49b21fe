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
from torchassim.methods.variational.local.fit import LocalFit
from torchassim.methods.variational.local.observed import Observed
from torchassim.methods.variational.strong.solver import PseudoImageFit
from torchassim.methods.variational.strong.uncertainty import steady_flow
from torchassim.methods.variational.weak.images import ImageFit
from torchassim.methods.variational.weak.inner_loop import Analysis, InnerProblem
from torchassim.methods.variational.weak.solver import Fit, Term
from torchassim.observations.brightness import NormalEquations
from torchassim.observations.continuity import term_of
from torchassim.observations.walls import walls_among
from torchassim.priors.adapters import correction, form_of
from torchassim.priors.base import Gaussian, Prior
from torchassim.priors.learned import LearnedPrior

FINER = 1.6
"""A denoiser works on a grid up to so many times finer than that of the fit. A heuristic."""
_LEFT_OUT = 0.2
"""The share of the cells that is held out to cross-validate its weight."""
_WEIGHT_STD = 0.5
"""The standard deviation of the prior on a denoiser's weight, whose mean is 1/2. A heuristic."""
_LEAST_GAIN = 1e-6
_LARGEST_SHARE = 0.5
"""The left-out data are linearised about the homogeneous fit, and so favour it. On simulated eddies
and shear layers, half of the share that they ask for gives the least error."""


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
    tried = correction(given.prior, *noisy_view(refit, data, fit.statistics))
    change = correction(given.prior, *noisy_view(analysis, data, fit.statistics))
    test, states = term_of(data.weighted(hidden), grid), refit.trajectory.states
    weight = least_cost_weight(lambda w: test.cost(velocity_of(states + w * tried, grid)))
    fit = replace(fit, trajectory=Trajectory(analysis.trajectory.states + weight * change, grid))
    return fit, Trial(weight, hidden, velocity_of(states + weight * tried, grid))


def left_out(field: Tensor) -> Tensor:
    """Return the same scattered cells (y, x) for any field of this shape."""
    draws = torch.rand(field.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return (draws < _LEFT_OUT).to(field.device)


def least_cost_weight(cost: Callable[[float], Tensor], factor: float = 2) -> float:
    """Return `factor` times the weight that lowers a quadratic cost most, kept from 0 to 1.

    Twice that weight is the largest that does not raise the cost. For left-out data, the best one
    is too timid: the refit has seen much of those data through their neighbours.
    """
    none, half, whole = (float(cost(weight)) for weight in (0.0, 0.5, 1.0))
    curvature = max(4 * (none - 2 * half + whole), 0.0)
    slope = whole - none - curvature / 2
    weight = factor * (_WEIGHT_STD**-2 / 2 - slope) / (_WEIGHT_STD**-2 + curvature)
    return min(max(weight, 0.0), 1.0) if math.isfinite(weight) else 0.0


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


def denoise_pseudo_image(fit: PseudoImageFit) -> tuple[PseudoImageFit, dict[str, float]]:
    """Correct the flow of a fit that is not yet finished. Also return the weight that this got."""
    if form_of(fit.settings.prior) != "denoise":
        return fit, {}
    data, hidden = fit.data, left_out(fit.data.weight[0])
    refit = replace(fit, data=replace(data, weight=data.weight * ~hidden)).analysed()
    test, tried = replace(data, weight=data.weight * hidden), _missed(refit)
    states = refit.trajectory.states
    weight = least_cost_weight(lambda w: test.cost(refit.images_under(states + w * tried)))
    trajectory = Trajectory(fit.trajectory.states + weight * _missed(fit), fit.trajectory.grid)
    return replace(fit, trajectory=trajectory), {"prior_weight": weight}


def _missed(fit: PseudoImageFit) -> Tensor:
    """Return the correction, within the flows that the box and `modes` allow."""
    box, grid = fit.box, fit.trajectory.grid
    view = noisy_view(fit.analysis, steady_flow(fit), fit.statistics)
    states = correction(fit.settings.prior, *view)
    if box.closed:
        vorticity = box.restrict(grid.to_physical(states[:, 0] * (grid.k2 > 0)))
        states = grid.to_spectral(box.extend(torch.stack([vorticity, 0 * vorticity], dim=1), -1))
    return states * (fit.background().variance > 0)


def knows_only_plane_flows(prior: Prior) -> bool:
    """Return whether it is the shipped network, which has seen no divergence and no wall."""
    return isinstance(prior, LearnedPrior) and prior.is_shipped


def blend_with_denoiser(
    local: LocalFit, homogeneous: ImageFit
) -> tuple[LocalFit, ImageFit, dict[str, float]]:
    """Move a local fit towards the denoised homogeneous one. Return both, and the weight.

    A denoiser finds much of what local covariances find too. So the two answers are candidates, and
    the result lies between them, where left-out data put it.
    """
    given, flow = homogeneous.solver.settings, local.flow
    if form_of(given.prior) != "denoise":
        return local, homogeneous, {}
    has_mask = walls_among(local.observations) is not None
    if knows_only_plane_flows(given.prior) and (has_mask or flow.priors[0].parts == 2):
        return local, homogeneous, {"prior_weight": 0.0}
    denoised, trial = denoise(homogeneous)
    own, data = flow.on(denoised.trajectory.grid), denoised.data
    own = own.solved(Observed(data.weighted(~trial.hidden)), own.model(), given.inner_loops)
    held_out = data.weighted(trial.hidden)
    share = least_cost_weight(lambda w: held_out.cost(own.velocity.lerp(trial.velocity, w)), 1)
    velocity = flow.velocity.lerp(denoised.trajectory.velocity(flow.grid), _LARGEST_SHARE * share)
    blended = replace(local, flow=replace(flow, velocity=velocity))
    return blended, denoised, {"prior_weight": share * trial.weight}
