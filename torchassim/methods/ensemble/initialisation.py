"""The first ensemble, from one pair of frames."""

import math

import torch
from torch import Tensor

from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.fields.biot_savart import velocity_of
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import centred_fields
from torchassim.methods.ensemble.analysis import perturbations
from torchassim.methods.ensemble.gain import spectral_increments
from torchassim.methods.ensemble.model import Model
from torchassim.methods.settings import ModelSettings
from torchassim.observations.measurement import Measurement
from torchassim.priors.matern import Spectra, first_guess

_ITERATIONS = 50
_LEAST_CHANGE = 0.005
"""Pixels per frame: the forcing to start with, for a flow that seems steady."""
_LEAST_DIVERGENT = 0.03
"""Of the rotational forcing: enough to grow from, should divergence appear."""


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
