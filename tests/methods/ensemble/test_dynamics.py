"""The filters with a user's model, and with a closure."""

import copy
import math

import numpy as np
import pytest
import torch
import xarray
from jobs import run_into
from scenes import RATE, Coriolis, double_grid, drifting, oscillation, rms, seeded

import torchassim
from torchassim import EnKF, InputError, Probes, WEnKF, assimilate
from torchassim.fields.biot_savart import state_of
from torchassim.flow import concatenate
from torchassim.io.observations import with_observations
from torchassim.methods.base import Observer
from torchassim.methods.ensemble.initialisation import first_model
from torchassim.priors.matern import Matern, Spectra

NAME = "scenes.Coriolis"


def test_the_right_model_beats_the_default():
    images, truth = oscillation(5)
    default, right = (assimilate(images, WEnKF(dynamics=model)) for model in (None, Coriolis()))
    assert rms(right.velocity - truth) < 0.2 * rms(default.velocity - truth)
    assert right.settings[-1]["dynamics"] == NAME
    assert not right.velocity.requires_grad


def test_a_wrong_model_is_not_swapped_for_a_better_one():
    flows = torchassim.track(drifting(1, 0.5, frames=4, noise=2), WEnKF(dynamics=Coriolis(0.2)))
    assert {flow.settings[0]["dynamics"] for flow in flows} == {NAME}


def test_a_faulty_model_is_named_before_the_second_frame_is_read():
    class Flat:
        def tendency(self, velocity, spacing):
            return velocity[:, 0]

    images = iter(drifting(1, 0.5))
    with pytest.raises(InputError, match="Flat returns a"):
        next(torchassim.track(images, EnKF(dynamics=Flat())))
    assert len(list(images)) == 2


def test_the_command_builds_the_model_and_forecasts_with_it(tmp_path):
    images, truth = oscillation(5)
    np.save(tmp_path / "images.npy", images[:3])
    model = f"+method.dynamics._target_={NAME}", f"+method.dynamics.rate={RATE}"
    run_into(tmp_path / "out", f"input={tmp_path}/images.npy", "forecast=2", *model, method="enkf")
    ahead = xarray.load_dataset(tmp_path / "out" / "forecast.nc")
    assert ahead.dynamics == NAME
    assert float(ahead.u[-1].mean()) == pytest.approx(float(truth[4, 0]), abs=0.05)


class Memory(Observer):
    def __init__(self, state=None):
        self.state, self.states = state, []

    def checkpoint(self, state):
        self.states.append(copy.deepcopy(state))

    def resumed(self):
        return self.state


def test_a_run_with_a_model_and_probes_resumes_bit_for_bit():
    (images, truth), time = oscillation(5), np.arange(0, 4.1, 0.25)
    probe = Probes(time, 30, 20, np.cos(RATE * time), np.sin(RATE * time), 0.01)
    frames = with_observations(torchassim.read(images), [probe])

    def run(observer):
        return concatenate(list(WEnKF(dynamics=Coriolis()).estimate(frames, observer, seeded())))

    whole = run(memory := Memory())
    rest = run(Memory(memory.states[1]))
    assert rest.time.tolist() == [3, 4]
    assert torch.equal(rest.velocity, whole.velocity[3:])
    assert rms(whole.velocity - truth) < 0.03


def test_the_first_forcing_is_what_the_closure_changes_in_a_step():
    """A shear wave is a steady solution, so all its change is the closure's drag."""
    grid = double_grid((24, 24), (72.0, 72.0))
    wave = torch.sin(2 * math.pi * torch.arange(24.0).double() / 24).expand(24, 24)
    state = state_of(torch.stack([0 * wave, wave]), grid)
    settings = EnKF(closure=lambda vorticity, spacing: -0.2 * vorticity)
    model = first_model(Spectra(*[Matern(1, 9, 3)] * 4), state, grid, 0 * wave + 1, settings)
    assert model.spectra.rotational_error.rms == pytest.approx(-math.expm1(-0.2) / 2**0.5, 1e-3)
