"""The first ensemble, from one pair of frames."""

import math
from dataclasses import fields

import torch
from torch import Tensor

from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.dynamics.timing import Timing
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import velocity_of
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import centred_fields
from torchassim.methods.ensemble.analysis import perturbations
from torchassim.methods.ensemble.gain import spectral_increments
from torchassim.methods.ensemble.model import Model
from torchassim.methods.ensemble.settings import FilterSettings
from torchassim.methods.settings import ModelSettings
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.weak.images import WindowFit
from torchassim.methods.variational.weak.nonconservative_tracer import CLOSE_LOOPS
from torchassim.observations.measurement import Measurement
from torchassim.priors.matern import Spectra, first_guess

_ITERATIONS = 50
_LEAST_CHANGE = 0.005
"""Pixels per frame: the forcing to start with, for a flow that seems steady."""
_LEAST_DIVERGENT = 0.03
"""Of the rotational forcing: enough to grow from, should divergence appear."""


def fit_pair(
    images: Tensor, settings: FilterSettings, interval: float, near: Trajectory | None = None
) -> WindowFit:
    """Fit the flow and its spectra to two frames, as the default method does.

    It starts from rest, unless the answer is known to be `near` some state.
    """
    shared = {field.name: getattr(settings, field.name) for field in fields(ModelSettings)}
    loops = Settings.outer_loops if near is None else CLOSE_LOOPS
    given = Settings(**shared, prior=settings.prior, outer_loops=loops)
    fit = WindowFit(images, given, lambda _: None, Timing((interval,)))
    fit.refine(fit.start_coarse() if near is None else near)
    return fit


def first_model(
    spectra: Spectra, state: Tensor, grid: SpectralGrid, taper: Tensor, given: ModelSettings
) -> Model:
    """Start from persistence, whose error is what Navier-Stokes would change in a frame."""
    change = velocity_of(NavierStokes(grid).advance(state, 1.0) - state, grid).square().sum(0)
    rms = max(math.sqrt((change * taper).sum() / taper.sum()), _LEAST_CHANGE)
    share = max(spectra.divergent.rms / max(spectra.rotational.rms, 1e-9), _LEAST_DIVERGENT)
    spectra = spectra._replace(
        rotational_error=first_guess(given.rotational_error, rms),
        divergent_error=first_guess(
            given.divergent_error, rms * min(share, 1) * (given.divergent.rms != 0)
        ),
    )
    lead = float(given.dynamics == "navier_stokes")
    return Model(grid, spectra, lead, given.viscosity, given.closure)


def first_members(
    state: Tensor, model: Model, measurement: Measurement, members: int, generator: torch.Generator
) -> Tensor:
    """Return the fit plus the errors that it would make on flows drawn from the model."""
    flow = model.variances[0]
    drawn = centred_fields(flow, measurement.grid, generator, members)
    noise = perturbations(measurement, members, generator)
    innovations = noise - measurement.observe(velocity_of(drawn, measurement.grid))
    errors = drawn + spectral_increments(flow, measurement, innovations, 0 * drawn, _ITERATIONS)
    return state + errors - errors.mean(0)
