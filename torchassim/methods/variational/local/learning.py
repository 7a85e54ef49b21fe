"""What a local fit learns from the data: its covariances, and the grid that they call for."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.dynamics.timing import Timing
from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.local_mean import positive_blur
from torchassim.fields.resize import resize
from torchassim.methods.variational.local.observed import Observed
from torchassim.methods.variational.local.posterior import Posterior, directions
from torchassim.methods.variational.weak.inner_loop import Hyperparameters
from torchassim.observations.brightness import NormalEquations
from torchassim.priors.local import LocalPrior

_LONGEST_DECIDED = 40.0
"""A prior may close on waves up to so many times as long as the grid's shortest. With a stiffer
one, single precision would not hold the Hessian."""
_FREEDOM_FACTOR = 1.1
"""On the degrees of freedom. It is tuned on simulated jets, wall layers and eddies, whose errors
change by under 4% from 0.9 to 1.3."""
_NOISE_RATIOS = (0.4, 1.3)
"""Bounds on the measured noise of the data over the assumed. Above, it is misfit and not noise."""
_CLEAR_TRANSPORT = 0.3
"""A regression coefficient. It is 1 if all the flow is carried along, and 0 if all is steady."""
_CHANCE = 3.0
"""Standard errors up to which either may be chance."""
_RADIANS_PER_CELL = 2.0
"""Of the shortest wave that the data decide. On simulated layers, finer grids gain under 3%."""
_ROUGHEST_SHARE = 0.01
"""That wave is looked for in this share of the fluid, where the flow is roughest."""
_FINEST_SPACING = 2.5
"""Pixels: about the size of a particle's image."""


def first_priors(
    hyperparameters: Hyperparameters, timing: Timing, grid: SpectralGrid, fluid: Tensor
) -> list[LocalPrior]:
    """Return those that agree with the homogeneous spectra at the finest waves that these fit."""
    spectra, states, k = hyperparameters.spectra, len(timing.intervals), grid.k_max / 1.5
    flow, error = spectra.variances(fluid.new_tensor(k**2), grid)[:, : 1 + hyperparameters.diverges]
    slope = max(spectra[:2], key=lambda part: part.rms).slope
    if timing.spans:
        terms = [(states * flow, states), (error, states - 1)]
    else:
        terms = [(flow, 1), (flow, states)][:states]
    return [LocalPrior.matching(part, k, slope, count, grid, fluid) for part, count in terms]


def updated_priors(
    priors: Sequence[LocalPrior], terms: Sequence[Tensor], posterior: Posterior, observed: Observed
) -> list[LocalPrior]:
    """Return the priors after MacKay's update, for the fitted `terms` that they are on.

    The update expects a fit to show one unit of energy for each degree of freedom. About half of
    that is noise of the data, so where the cost misjudges the noise, the expectation follows.
    """
    ratio = min(max(observed.noise_ratio(), _NOISE_RATIOS[0]), _NOISE_RATIOS[1])
    largest = max(observed.information(), 1e-9) * (_LONGEST_DECIDED / priors[0].k_max) ** 6
    parts = zip(priors, terms, posterior.freedom, observed.noise_by_term(), strict=False)
    return [
        prior.updated(term, _FREEDOM_FACTOR * math.sqrt(ratio) * noise * freedom, largest)
        for prior, term, freedom, noise in parts
    ]


def shows_divergence(
    descent: Tensor, trial: Tensor, prior: LocalPrior, posterior: Posterior
) -> bool:
    """Return whether a fit that may diverge gains more than noise alone would let it.

    `descent` is minus the data's gradient at the best flow without divergence. Its product with the
    divergent part of the `trial` is twice the gain, and noise gives 1 for each degree of freedom.
    """
    grid, states = prior.grid, state_of(trial, prior.grid)
    states[:, 0], states[..., 0, 0] = 0, 0
    gain = (descent * velocity_of(states, grid)).sum()
    fluid = resize(prior.fluid, posterior.variance.shape[2:])
    freedom = (torch.cat(posterior.freedom)[:, 1].sum(0) * fluid).mean() * grid.area
    return bool(gain > _NOISE_RATIOS[1] * freedom + _CHANCE * (2 * freedom).sqrt())


def shows_transport(data: NormalEquations, missed: Tensor, grid: SpectralGrid) -> bool:
    """Return whether the data see the eddies travel, about a flow that was fitted as nearly steady.

    The change that the data alone would give that flow is regressed on the change that transport
    would bring, which the fit has `missed` in each step. Only the vorticity counts, since the
    pressure may cancel the rest.
    """
    velocity, state = data.reference, state_of(missed.mean(0, keepdim=True), grid)
    state[:, 1], state[..., 0, 0] = 0, 0
    times = torch.arange(len(velocity), device=velocity.device) - (len(velocity) - 1) / 2
    trend = times[:, None, None, None] * velocity_of(state, grid)
    descent = data.add_curvature(velocity - velocity.mean(0), -data.gradient)
    precision = (trend * data.add_curvature(trend, torch.zeros_like(trend))).sum().clamp_min(1e-12)
    coefficient, error = float((trend * descent).sum() / precision), float(precision.rsqrt())
    return coefficient > max(_CLEAR_TRANSPORT, _CHANCE * error)


def widened_error(
    priors: Sequence[LocalPrior], velocity: Tensor, missed: Tensor
) -> list[LocalPrior]:
    """Return a chain's priors with a model error that also holds these misses of the model."""
    flow, error = priors
    share = flow.energy(torch.cat([missed, missed[-1:]])) / max(flow.energy(velocity), 1e-12)
    return [flow, error.widened(flow, min(share, 1.0) / len(velocity))]


def spacing_for(prior: LocalPrior, observed: Observed) -> float:
    """Return the width of the cells that hold all the waves that the data decide."""
    grid, k = prior.grid, prior.k_max / 4
    shape = grid.shape[0] // 2, grid.shape[1] // 2
    softest = prior.of_waves(k * directions(prior.fluid), shape).sum(0).amin((0, 1))
    data = resize(torch.cat(observed.curvatures())[:, ::2].mean(1).sum(0), shape)
    signal_to_noise = positive_blur(data, 1.5) / math.prod(grid.spacing) / softest
    fluid = resize(prior.fluid, shape)
    count = max(1, math.ceil(_ROUGHEST_SHARE * fluid.sum()))
    roughest = float((signal_to_noise * (fluid > 0.5)).flatten().topk(count).values[-1])
    return max(_RADIANS_PER_CELL / prior.wavenumber_at(roughest, k), _FINEST_SPACING)
