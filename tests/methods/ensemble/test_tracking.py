"""The filters from end to end."""

import gc
import itertools

import numpy as np
import pytest
import torch
from scenes import drifting, rms, seeded, spots, uniform

import torchassim
from torchassim import EnKF, InputError, WEnKF, assimilate, track
from torchassim.experiments.simulation import Simulation
from torchassim.methods.ensemble.model import StochasticModel


def test_each_record_comes_before_the_next_frame_is_read_and_is_that_of_a_whole_run():
    images, read = drifting(1, 0.5, frames=5, noise=3), []

    def camera():
        buffer = np.empty_like(images[0])
        for image in images:
            read.append(1)
            buffer[:] = image
            yield buffer

    with torch.inference_mode():
        records = [(len(read), flow) for flow in track(camera(), device="cpu")]
    assert [count for count, _ in records] == [2, 2, 3, 4, 5]
    whole = assimilate(images, WEnKF(), device="cpu")
    for name in ("time", "velocity", "velocity_std"):
        assert torch.equal(
            torch.cat([getattr(flow, name) for _, flow in records]), getattr(whole, name)
        )


def test_memory_does_not_grow_with_the_frames():
    def held():
        gc.collect()
        return sum(thing.numel() for thing in gc.get_objects() if type(thing) is torch.Tensor)

    image = drifting(0, 0, frames=1, shape=(40, 40))[0]
    flows = track(
        (np.roll(image, time, 1) for time in itertools.count()), WEnKF(members=6, levels=1)
    )
    sizes = [held() for flow in itertools.islice(flows, 31) if flow.time in (10, 30)]
    assert sizes[1] <= sizes[0]


@pytest.mark.parametrize("grain", [0, 2])
def test_turbulence_is_followed_with_honest_error_bars_and_again_after_blank_frames(grain):
    filmed = Simulation(height=96, width=96, frames=24, noise=10).run(seeded(2))
    filmed.images[14:17] = grain * torch.randn(3, 96, 96, generator=seeded())
    flow = assimilate(filmed.images, WEnKF())
    error = flow.velocity - filmed.velocity
    pairs = assimilate(filmed.images[8:14], torchassim.StochasticLucasKanade())
    assert rms(error[8:14]) < 0.7 * rms(pairs.velocity - filmed.velocity[8:14])
    assert 1 / 1.6 < rms(flow.velocity_std[8:14]) / rms(error[8:14]) < 1.6
    assert rms(flow.velocity_std[17]) > 1.5 * rms(flow.velocity_std[13])
    assert rms(error[21:]) < 1.2 * rms(error[8:14])


def test_a_flow_that_starts_from_rest_is_picked_up():
    images = spots(lambda z, t: z + max(t - 4, 0) * 1.5 * np.sin(z.imag / 9), frames=10, noise=2)
    flow, y = assimilate(images, WEnKF()), torch.arange(48.0)[:, None] - 23.5
    assert rms(flow.velocity[:4]) < 0.02
    assert rms(flow.velocity[7:] - 1.5 * (y / 9).sin() * uniform(1, 0)) < 0.06


def test_a_cut_to_another_flow_is_followed(caplog):
    scenes = [drifting(1, 0.5, frames=4, noise=2), drifting(-6, 3, frames=5, seed=1, noise=2)]
    flow = assimilate(np.concatenate(scenes), WEnKF())
    assert rms(flow.velocity[6:] - uniform(-6, 3), border=8) < 0.05
    assert "starts again" in caplog.text


@pytest.mark.parametrize("noise", [2, 15])
def test_frames_before_the_light_comes_on_give_no_flow_and_wide_error_bars(caplog, noise):
    dark = np.random.default_rng(0).normal(10, noise, (3, 48, 64))
    flow = assimilate(np.concatenate([dark, drifting(1, 0.5, noise=2)]), WEnKF())
    assert "no better than noise" in caplog.text
    assert (flow.velocity[:3] == 0).all()
    assert flow.velocity_std[:3].min() > 10
    assert rms(flow.velocity[3:] - uniform(1, 0.5)) < 0.03


@pytest.mark.parametrize(("lost", "message"), [(1, "were replaced"), (24, "starts again")])
def test_a_blow_up_is_logged_and_leaves_no_nan(monkeypatch, caplog, lost, message):
    sound, calls = StochasticModel.forcing, itertools.count()

    def forcing(*arguments):
        draws = sound(*arguments)
        if next(calls) == 1:
            draws[:lost] = torch.nan
        return draws

    monkeypatch.setattr(StochasticModel, "forcing", forcing)
    flow = assimilate(drifting(1, 0.5, frames=5, noise=2), WEnKF())
    assert message in caplog.text
    assert flow.velocity_std.isfinite().all()
    assert flow.velocity.isfinite().all()
    assert rms(flow.velocity - uniform(1, 0.5)) < 0.03


def test_the_error_bars_are_wider_where_the_fluid_is_hidden():
    images, visible = Simulation(height=64, width=64).run(seeded()).images, np.ones((64, 64), bool)
    visible[20:44, 20:44] = False
    spread = assimilate(torchassim.read(images, ignore=visible), WEnKF()).velocity_std[-1]
    assert spread[:, 28:36, 28:36].mean() > 1.3 * spread[:, 8:16, 8:56].mean()


@pytest.mark.parametrize(
    "method",
    [
        WEnKF(members=4),
        WEnKF(levels=1),
        WEnKF(noise=1e-9, window_ratio=1e-200),
        WEnKF(observation="slk"),
        WEnKF(tempering=False),
        WEnKF(observation="slk", localisation=False, inflation=False, tempering=False),
        EnKF(localisation=False),
        EnKF(divergent=torchassim.Spectrum(rms=0), dynamics="navier_stokes"),
    ],
)
def test_every_form_follows_a_drift(method):
    flow = assimilate(drifting(1, 0.5, frames=5, shape=(32, 40), noise=2), method)
    assert rms(flow.velocity - uniform(1, 0.5)) < 0.05
    assert (flow.velocity_std > 0).all()


@pytest.mark.parametrize(
    ("key", "value"),
    [("members", 3), ("members", 8.5), ("levels", 0), ("observation", "lk"), ("tempering", "no")],
)
def test_a_bad_setting_is_named(key, value):
    with pytest.raises(InputError, match=f"method.{key}="):
        WEnKF(**{key: value})


@pytest.mark.parametrize(
    ("images", "method", "message"),
    [
        ([np.eye(16)], None, "needs at least 2"),
        ([np.eye(16), np.eye(17)], None, "Frame 1 has shape"),
        ([np.eye(16)] * 2, torchassim.FourDVar(), "a filter"),
        (7, None, "an iterable"),
    ],
)
def test_a_bad_stream_is_explained(images, method, message):
    with pytest.raises(InputError, match=message):
        list(track(images, method))
