import numpy as np
import pytest
import torch
from scenes import drifting, rms, seeded, spots, uniform

import torchassim
from torchassim.experiments.simulation import Simulation
from torchassim.motion.static_background import find_still

BACKGROUND = drifting(0, 0, frames=1, seed=1)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_tracer_is_recovered_whether_bright_or_dark_and_whatever_the_flicker(sign):
    gains = np.random.default_rng(0).uniform(0.8, 1.2, (10, 1, 1))
    tracer = torch.from_numpy(gains * sign * drifting(2, 1, frames=10))
    images = tracer + torch.from_numpy(gains * BACKGROUND)
    left = images - find_still(images, [2, 6]).within(images) - tracer
    assert left.std((1, 2)).max() < 0.2 * BACKGROUND.std()


@pytest.mark.parametrize("frames", [3, 8])
@pytest.mark.parametrize("speed", [0, 0.03, 0.3])
def test_a_slow_tracer_is_no_background(speed, frames):
    images = spots(lambda z, t: z + t * speed * np.sin(z.imag / 9), frames=frames, noise=3)
    assert find_still(torch.from_numpy(images), [1]) is None


def test_glare_is_taken_out_where_it_is_and_still_fluid_is_left():
    images = spots(lambda z, t: z + 2j * t * (z.real < 0), frames=8, shape=(64, 160), noise=1)
    images[:, 30:33, 10:40] += 300
    weight = find_still(torch.from_numpy(images), [2, 5]).weight
    assert weight[30:33, 10:40].min() == 1
    assert weight[:, 130:].max() == 0


def test_a_hole_in_the_tried_pair_does_not_leave_the_background_there():
    images = drifting(2, 1, frames=8, shape=(64, 160)) + drifting(
        0, 0, frames=1, shape=(64, 160), seed=1
    )
    images[3, :, :70] = np.nan
    assert find_still(torch.from_numpy(images), [2, 5]).weight.min() == 1


def test_the_background_can_be_kept():
    frames = torchassim.read(drifting(2, 1, frames=6) + BACKGROUND, remove_still=False)
    assert (
        rms(torchassim.assimilate(frames, torchassim.HornSchunck()).velocity - uniform(2, 1)) > 0.5
    )


def test_a_live_filter_learns_the_background_from_its_first_frames(monkeypatch):
    monkeypatch.setattr("torchassim.pipeline.background._SAMPLE", 5)
    images = drifting(2, 1, frames=9, noise=1) + BACKGROUND
    *_, last = torchassim.track(iter(images), torchassim.EnKF(members=8))
    assert rms(last.velocity - uniform(2, 1)) < 0.1


def test_a_line_of_glare_along_the_flow_is_taken_out_although_no_trial_can_expose_it():
    glare = 3000 * torch.exp(-((torch.arange(96.0)[:, None] - 60) / 2).square())
    images = torch.from_numpy(drifting(2, 0, frames=6, shape=(96, 128), noise=2)) + glare
    assert (images - find_still(images, [1, 3]).within(images))[:, 50:70].mean(
        (0, 2)
    ).diff().abs().max() < 60


@pytest.mark.parametrize(("speed", "crossing"), [(3, 0), (3, 0.1), (5, 0.1)])
def test_particles_at_rest_beside_a_jet_are_no_background(speed, crossing):
    film = Simulation("jet", "particles", 96, 112, 6, speed, crossing=crossing).run(seeded(1))
    assert find_still(film.images, [1, 3]) is None
