"""The first ensemble, from one pair of frames."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchassim.fields.biot_savart import velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import centred_fields
from torchassim.methods.ensemble.analysis import perturbations
from torchassim.methods.ensemble.gain import spectral_increments
from torchassim.methods.ensemble.model import StochasticModel
from torchassim.methods.settings import ModelSettings
from torchassim.observations.measurement import Measurement
from torchassim.priors.matern import Spectra, first_guess

# Heuristics.
_ITERATIONS = 50  # Of conjugate gradients.
_LEAST_CHANGE = 0.005  # Pixels per step: the forcing to start with, for a flow that seems steady.
_LEAST_DIVERGENT = 0.03  # Of the rotational forcing: enough to grow from, should divergence appear.
_SPACINGS = (3.2, 6.0)  # Pixels: the finest and the coarsest cells.
_REFINEMENT = 1.3  # A filter gathers many pairs, so its cells are this much finer than one pair's.


def grid_for(spacing: float, canvas: Canvas, settings: ModelSettings) -> SpectralGrid:
    """Return the grid for images of which one pair resolves cells of this size."""
    wanted = min(max(spacing / _REFINEMENT, _SPACINGS[0]), _SPACINGS[1])
    return canvas.pixels.with_spacing(settings.grid_spacing or wanted)


def first_model(
    spectra: Spectra, state: Tensor, grid: SpectralGrid, taper: Tensor, given: ModelSettings
) -> StochasticModel:
    """Start with the simplest candidate. Its error is taken as the flow's change in one step.

    The other candidate gives that change. If persistence is the only one, Navier-Stokes does.
    """
    model = StochasticModel(grid, spectra, given.models)
    moved = model.dynamics_of(given.evolving_model, viscosity=0.0).advance(state, 1.0)
    change = velocity_of(moved - state, grid).square().sum(0)
    rms = max(math.sqrt((change * taper).sum() / taper.sum()), _LEAST_CHANGE)
    share = max(spectra.divergent.rms / max(spectra.rotational.rms, 1e-9), _LEAST_DIVERGENT)
    divergent_rms = rms * min(share, 1) * (given.divergent.rms != 0)
    errors = map(first_guess, given.spectra[2:], (rms, divergent_rms))
    return replace(model, spectra=Spectra(*spectra[:2], *errors))


def first_members(
    state: Tensor,
    model: StochasticModel,
    measurement: Measurement,
    members: int,
    generator: torch.Generator,
) -> Tensor:
    """Return the fit plus the errors that it would make on flows drawn from the model."""
    flow = model.variances[0]
    drawn = centred_fields(flow, measurement.grid, generator, members)
    noise = perturbations(measurement, members, generator)
    innovations = noise - measurement.observe(velocity_of(drawn, measurement.grid))
    errors = drawn + spectral_increments(flow, measurement, innovations, 0 * drawn, _ITERATIONS)
    return state + errors - errors.mean(0)
