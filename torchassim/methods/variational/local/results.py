"""The records and the error bars of a local fit."""

from dataclasses import replace

import torch
from torch import Tensor

from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.local_mean import positive_blur
from torchassim.fields.resize import resize
from torchassim.methods.base import UNKNOWN_STD
from torchassim.methods.settings import ADVECTION
from torchassim.methods.variational.local.fit import LocalFit, LocalFlow
from torchassim.methods.variational.local.transport import InPlace, at_frames
from torchassim.methods.variational.uncertainty.posterior import change_within, deviation
from torchassim.methods.variational.weak.images import ImageProblem
from torchassim.methods.variational.weak.inner_loop import Hyperparameters
from torchassim.priors.matern import Spectra

_NOISE_RATIOS = (0.6, 1.3)
"""Bounds on the measured noise of the data over the assumed, where it scales the error bars. They
are set on particle images with a known truth: sparse or blurred ones show too little noise."""


def local_records(flow: LocalFlow, canvas: Canvas) -> Tensor:
    """Return the kinematics at the frames, or at the middles of separate pairs."""
    velocity, grid = flow.velocity, flow.grid
    if flow.timing.staggered:
        velocity = at_frames(flow.model(), velocity, flow.timing)
    states = state_of(velocity, grid)
    if flow.priors[0].parts == 1:  # Interpolation along the paths must not add a divergence.
        states[:, 1] *= grid.k2 == 0
    return Trajectory(states, grid).kinematics(canvas)


def local_error_bars(fit: LocalFit, problem: ImageProblem) -> Tensor:
    """Return the deviations (record, 2, y, x). Frames that match only by chance tell nothing."""
    flow, canvas, timing = fit.flow, problem.canvas, problem.timing
    # Along the paths, a state learns from the others only what the same particles show again.
    sightings = timing.chain if flow.dynamics == ADVECTION else 1
    variance = fit.posterior(2, sightings, fit.term.tracer(flow.grid)).variance
    # About half of the posterior variance is noise of the data, whose size has been measured.
    variance *= (1 + min(max(fit.observed.noise_ratio(), _NOISE_RATIOS[0]), _NOISE_RATIOS[1])) / 2
    shape = variance.shape[2:]
    if timing.linked:
        variance = at_frames(InPlace(), variance, timing)
        if timing.spans:  # The end frames lie half a model error beyond the states.
            earlier, later = flow.model()(flow.velocity)
            errors = resize((later - earlier)[[0, -1]].square(), shape)
            variance[[0, -1]] += positive_blur(errors, 1.0) / 4
        else:
            pair = flow.trajectory.on(canvas.pixels.with_spacing(max(*flow.grid.spacing, 3.0)))
            change = change_within(pair, timing.intervals[0], problem.settings.evolving_model)
            variance = variance + resize(change, shape)
    bars = torch.stack([canvas.crop(deviation(part, canvas.pixels)) for part in variance])
    return bars if fit.term.shows_motion() else torch.full_like(bars, UNKNOWN_STD)


def local_spectra(fit: LocalFit, start: Hyperparameters) -> Spectra:
    """Return the spectra that the fit started from, with any divergence that it has added."""
    flow = fit.flow
    if start.diverges or flow.priors[0].parts == 1:
        return start.spectra
    states = flow.trajectory.states * (flow.grid.k2 > 0)
    states[:, 0] = 0
    square, seen = velocity_of(states, flow.grid).square().sum(1), fit.observed.pairs.seen
    rms = float((square * seen).sum().div(seen.sum().clamp_min(1e-9)).sqrt())
    return start.learnt._replace(divergent=replace(start.learnt.divergent, rms=rms))
