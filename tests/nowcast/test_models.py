"""Forecasts and interpolation by a given model, against exact solutions."""

import math

import numpy as np
import pytest
import torch
from scenes import rms

import torchassim
from torchassim import InputError
from torchassim.methods.base import flow_at

SHAPE = 96, 96
Y, X = torch.meshgrid(*(torch.arange(float(side)) for side in SHAPE), indexing="ij")
IMAGES = np.random.default_rng(0).random((7, *SHAPE))
WAVE = torch.stack([0 * X, torch.sin(X / 4)])


class Given:
    """A method that returns a known velocity, and says which dynamics it had."""

    def __init__(self, velocity, dynamics="persistence"):
        self.velocity, self.settings = velocity, {"dynamics": dynamics}

    def estimate(self, frames, observer, generator):
        velocity = frames.step * torch.stack([self.velocity(time) for time in frames.times])
        yield flow_at(frames, 0, torch.cat([velocity, 0 * velocity], dim=1), self.settings)


class Coriolis(torch.nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(rate))

    def tendency(self, velocity, spacing):
        return self.rate * torch.stack([-velocity[:, 1], velocity[:, 0]], dim=1)


def turning(time):
    return torch.stack([0 * X + math.cos(0.6 * time), 0 * X + math.sin(0.6 * time)])


def ahead(method, steps, step=1, **model):
    """Return the forecast's name for its dynamics, and its last velocity. It starts at frame 6."""
    frames = torchassim.read(IMAGES, stride=step)
    found = torchassim.forecast(frames, torchassim.assimilate(frames, method), steps, **model)
    return found.dynamics, torch.tensor(np.stack([found.u[-1], found.v[-1]]))


@pytest.mark.parametrize("step", [1, 2])
def test_a_forecast_runs_the_given_model_with_a_step_as_its_unit_of_time(step):
    name, velocity = ahead(Given(turning), 3, step, dynamics=Coriolis(0.6 * step))
    assert name == f"{__name__}.Coriolis"
    assert rms(velocity - turning(6 + 3 * step)) < 0.01


def test_a_given_model_is_used_even_where_the_hindcast_prefers_another():
    _, velocity = ahead(Given(lambda _: turning(0)), 2, dynamics=Coriolis(0.6))
    assert rms(velocity - turning(2)) < 0.01


@pytest.mark.parametrize(
    "setting", [{"viscosity": 1.6}, {"viscosity": 0, "closure": lambda xi, _: -0.1 * xi}]
)
def test_a_forecast_takes_the_viscosity_and_the_closure(setting):
    name, velocity = ahead(Given(lambda time: math.exp(0.6 - 0.1 * time) * WAVE), 3, **setting)
    assert name == "navier_stokes"
    assert rms(velocity - math.exp(-0.3) * WAVE, 16) < 0.01


def test_a_flow_that_was_fitted_with_a_users_model_is_not_forecast_without_one():
    method = Given(turning, "ocean.Waves")
    with pytest.raises(InputError, match=r"ocean.Waves.*dynamics=Waves\(...\)"):
        ahead(method, 1)
    assert ahead(method, 1, dynamics="persistence")[0] == "persistence"


def test_a_faulty_model_is_named():
    with pytest.raises(InputError, match="Coriolis returns NaN"):
        ahead(Given(turning), 1, dynamics=Coriolis(math.nan))


def test_a_flow_that_was_fitted_by_advection_is_carried_along_its_paths():
    """Two opposite streams carry ripples, with divergence and finer than the forecast's grid."""

    def velocity(time):
        stream = 1.5 * torch.tanh((Y - 48) / 4)
        phase = X - stream * (time - 6)
        return torch.stack(
            [stream + 0.1 * torch.sin(phase / 3) + 0.05 * torch.sin(phase / 1.3), 0 * X]
        )

    name, found = ahead(Given(velocity, "advection"), 3)
    away = (Y - 48).abs() > 20
    assert name == "advection"
    assert rms(away * (found - velocity(9)), 12) < 0.3 * rms(away * (velocity(6) - velocity(9)), 12)


def test_a_model_interpolates_what_is_too_fast_for_a_cubic():
    flow = torchassim.assimilate(torchassim.read(IMAGES, stride=3), Given(turning))
    times = [0, 1, 4.5, 6]
    exact = torch.stack([turning(time) for time in times])
    found = torchassim.interpolate(flow, times, dynamics=Coriolis(1.8))
    assert rms(found.velocity - exact) < 0.01
    assert rms(torchassim.interpolate(flow, times).velocity - exact) > 0.05


@pytest.mark.parametrize("units", [{"pixel_size": 0.01}, {"spacing": 2}])
def test_a_model_does_not_interpolate_a_flow_in_other_units(units):
    flow = torchassim.assimilate(torchassim.read(IMAGES, **units), Given(turning))
    with pytest.raises(InputError, match="pixels and frames"):
        torchassim.interpolate(flow, 0.5, dynamics=Coriolis(0.6))
