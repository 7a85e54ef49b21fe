"""Error bars of a variational fit, from its cost alone."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.dynamics.models import Model
from torchassim.dynamics.timing import per_pair
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import biot_savart, velocity_of
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.methods.base import UNKNOWN_STD
from torchassim.methods.variational.uncertainty.aperture_error import hidden_variance
from torchassim.methods.variational.uncertainty.laplace import local_variance
from torchassim.methods.variational.weak.inner_loop import Analysis
from torchassim.methods.variational.weak.solver import Fit, Term
from torchassim.observations.aperture import hidden_direction
from torchassim.observations.brightness import NormalEquations

_AROUND = 2.0
"""Cells over which the fine structure of the flow is averaged."""
_FILAMENTS = (0.25, 0.75)
"""Shares of the images' gradients that lie in filaments: from no hidden jets to all of them."""


def posterior_variance(
    analysis: Analysis, data: NormalEquations, pixels: SpectralGrid, tracer: Tensor | None = None
) -> Tensor:
    """Return the variances (state, 2, y, x) of u and v, on the states' grid.

    Args:
        data: What `analysis` was fitted to, with the weight that it had.
        tracer: The images (state, y, x) on `pixels` at the times of the states, if there are any.
    """
    trajectory, spectra = analysis.trajectory, analysis.hyperparameters.spectra
    grid, curvature = trajectory.grid, data.curvature[:, :3]
    inland = curvature * _inland(data.seen)[:, None]
    variance, unseen = local_variance(inland, *spectra.gaussians(grid), analysis.timing)
    # Waves too short for the grid count twice: they are missing, and they alias onto longer ones.
    unresolved = spectra.beyond(grid.k_max)
    roughness = _roughness(trajectory, data.seen)
    variance = variance + unresolved + (roughness - 1) / 2 * (unseen + unresolved)
    if tracer is not None:
        xx, _, yy = hidden_direction(curvature, grid).unbind(1)
        if share := _share_in_filaments(xx + yy, curvature):
            along = 1 + torch.stack([xx - yy, yy - xx], dim=1)
            jets = share * hidden_variance(analysis, data, tracer, pixels)
            variance = variance + jets * (roughness + along) / 2
    return variance


def deviation(variance: Tensor, pixels: SpectralGrid) -> Tensor:
    """Return the standard deviation (2, y, x) at the pixels, for one record of variances."""
    return resize(variance.nan_to_num(math.inf).clamp(0, UNKNOWN_STD**2).sqrt(), pixels.shape)


def error_bars(
    fit: Fit[Term], tracer: Tensor | None = None, data: NormalEquations | None = None
) -> Tensor:
    """Return the deviations (record, 2, y, x) in the frame, at the times of its `records`."""
    canvas = fit.solver.canvas
    variance = posterior_variance(fit.analysis, data or fit.data, canvas.pixels, tracer)
    if fit.solver.timing.staggered:
        variance = _at_frames(variance, fit.analysis, fit.solver.settings.evolving_model)
    return torch.stack([canvas.crop(deviation(part, canvas.pixels)) for part in variance])


def change_within(pair: Trajectory, interval: float, model: Model) -> Tensor:
    """Return the variance (1, 2, y, x) that the model adds from a pair's middle to a frame."""
    grid, states = pair.grid, pair.states
    change = velocity_of(model.on(grid).advance(states, interval / 2) - states, grid)
    return grid.blur(change.square(), _AROUND * max(grid.spacing)).clamp_min(0)


def _inland(seen: Tensor) -> Tensor:
    """Return 1, falling to 0 in the cells at the rim of what is seen, which see one side only."""
    least, most = (sign * F.max_pool2d(sign * seen, 3, 1, 1) for sign in (-1, 1))
    return least / most.clamp_min(1e-9)


def _roughness(trajectory: Trajectory, seen: Tensor) -> Tensor:
    """Return the local energy (pair, 2, y, x) of Δu and Δv over its mean; in gaps, 1 or more.

    Fine structure comes in patches, and what a fit misses lies beside the finest that it finds.
    """
    grid, seen = trajectory.grid, seen[:, None]
    energy = grid.to_physical(grid.k2 * biot_savart(trajectory.states, grid)).square()
    relative = energy * seen.mean() / (seen * energy).mean().clamp_min(1e-30)
    return grid.blur(relative, _AROUND * max(grid.spacing)).maximum(1 - seen)


def _share_in_filaments(coherence: Tensor, curvature: Tensor) -> float:
    steepness = curvature[:, 0] + curvature[:, 2]
    share = float((coherence * steepness).sum() / steepness.sum().clamp_min(1e-30))
    low, high = _FILAMENTS
    return min(max((share - low) / (high - low), 0.0), 1.0)


def _at_frames(variance: Tensor, analysis: Analysis, model: Model) -> Tensor:
    """Carry variances from the middles of the pairs to the frames, with the model's error."""
    trajectory, timing = analysis.trajectory, analysis.timing
    grid, intervals = trajectory.grid, timing.intervals
    if not timing.spans:  # One pair shows no change, so expect that of the dynamics.
        return (variance + change_within(trajectory, intervals[0], model)).expand(2, -1, -1, -1)
    _, model_error = analysis.hyperparameters.spectra.gaussians(grid)
    rate = (model_error.variance * grid.inverse_k2 * grid.multiplicity).sum() / 2
    ends = variance + rate * per_pair(intervals, variance) / 2
    # A Brownian bridge has half the variance that the walks from its two ends would give.
    halfway = (variance + ends) / 2
    return torch.cat([ends[:1], timing.between_pairs(halfway[:-1], halfway[1:]), ends[-1:]])
