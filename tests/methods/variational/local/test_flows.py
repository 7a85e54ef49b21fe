"""The default method on planes through three-dimensional flows."""

import numpy as np
import pytest
import torch
from scenes import rms, seeded, spots

import torchassim
from torchassim import FourDVar, InputError, LearnedPrior, Spectrum
from torchassim.experiments.simulation import Simulation
from torchassim.methods.variational.local import fit

HOMOGENEOUS = FourDVar(covariance="homogeneous", walls="none")


def filmed(flow, speed, frames, **camera):
    return Simulation(flow, "particles", 96, 112, frames, speed, **camera).run(seeded(1))


def error_of(flow, film):
    return rms((flow.velocity - film.velocity)[1:-1], 8)


def covered(flow, film):
    ratio = ((flow.velocity - film.velocity) / flow.velocity_std)[1:-1, :, 8:-8, 8:-8]
    return float((ratio[ratio.isfinite()].abs() < 2).float().mean())


def test_a_wall_layer_with_glare_is_found_sharpened_and_given_honest_bars():
    film = filmed("wall_layer", 5, 6, crossing=0.1, glare=60)
    frames = torchassim.read(film.images, mask=film.fluid)
    flow, plain = (torchassim.assimilate(frames, method) for method in (FourDVar(), HOMOGENEOUS))
    chosen = flow.settings[0]
    assert (chosen["covariance"], chosen["walls"]) == ("local", "no_slip")
    assert error_of(flow, film) < 0.75 * error_of(plain, film)
    assert covered(flow, film) > 0.89


def test_a_jet_keeps_its_thin_layers_and_the_divergence_inside_them():
    film = filmed("jet", 5, 6, crossing=0.1)
    flow, plain = (torchassim.assimilate(film.images, m) for m in (FourDVar(), HOMOGENEOUS))
    assert error_of(flow, film) < 0.75 * error_of(plain, film)
    assert flow.settings[0]["divergent"]["rms"] > 0


def test_a_sheet_is_carried_along_its_paths_with_its_divergence():
    film = filmed("sheet", 3, 6, crossing=0.15)
    flow, fixed = (
        torchassim.assimilate(film.images, FourDVar(dynamics=name))
        for name in (None, "persistence")
    )
    assert flow.settings[0]["dynamics"] == "advection"
    assert error_of(flow, film) < error_of(fixed, film)
    assert 0.89 < covered(flow, film) < 0.995
    true = (
        torch.gradient(film.velocity[:, 0], dim=2)[0]
        + torch.gradient(film.velocity[:, 1], dim=1)[0]
    )
    assert np.corrcoef(true[2].flatten(), flow.divergence[2].flatten())[0, 1] > 0.7


def test_a_small_eddy_travels_although_the_rest_of_the_frame_is_steady():
    def move(z, time):
        offset = z + 25
        return offset * np.exp(0.12j * time * np.exp(-(np.abs(offset / 7) ** 2))) - 25 + 2 * time

    flow = torchassim.assimilate(spots(move, frames=4, shape=(128, 160), noise=4))
    peaks = flow.vorticity[:, 60:68].mean(1).argmax(1)
    assert int(peaks[3] - peaks[0]) == pytest.approx(6, abs=2)


def test_separate_pairs_learn_a_shear_layer_from_each_other():
    def move(z, time):
        return z + 2 * time * np.tanh(z.imag / 3)

    pairs = [spots(move, frames=2, shape=(64, 80), seed=seed, noise=12) for seed in range(5)]
    together = torchassim.assimilate(torchassim.read(np.concatenate(pairs), pairs=True))
    alone = torchassim.assimilate(torchassim.read(pairs[0], pairs=True))
    truth = torch.zeros(2, 64, 80)
    truth[0] = 2 * torch.tanh((torch.arange(64.0)[:, None] - 31.5) / 3)
    assert rms(together.velocity[0] - truth) < 0.8 * rms(alone.velocity[0] - truth)


def test_frames_two_apart_lower_the_error_of_a_slow_and_noisy_flow(monkeypatch):
    film = filmed("sheet", 1, 6, noise=15, particle_size=1.5)
    both = torchassim.assimilate(film.images)
    monkeypatch.setattr(fit, "_LASTING_PARTICLES", -1)
    assert error_of(both, film) < error_of(torchassim.assimilate(film.images), film)


def test_the_shipped_prior_leaves_a_flow_with_divergence_to_the_local_fit():
    film = filmed("jet", 5, 4)
    plain, learned = (
        torchassim.assimilate(film.images, m) for m in (FourDVar(), FourDVar(prior=LearnedPrior()))
    )
    assert learned.settings[0]["prior_weight"] == 0
    assert error_of(learned, film) < 1.03 * error_of(plain, film)


@pytest.mark.parametrize("seed", [0, 3])
def test_a_fit_that_is_cut_short_does_not_run_away_beyond_the_edge(seed):
    film = Simulation("vortices", "particles", 32, 32, 4, vortices=1).run(seeded(seed))
    flow = torchassim.assimilate(film.images, FourDVar(outer_loops=2, covariance="local"))
    assert rms(flow.velocity - film.velocity, 4) < 0.25


def test_a_spectrum_that_is_set_is_kept():
    images = spots(lambda z, t: z + t * np.tanh(z.imag / 3), frames=2)
    flow = torchassim.assimilate(images, FourDVar(rotational=Spectrum(slope=8)))
    assert flow.settings[0]["covariance"] == "homogeneous"


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"covariance": "global"}, "method.covariance='global'"),
        ({"covariance": "local", "dynamics": "navier_stokes"}, "method.dynamics=navier_stokes"),
        ({"dynamics": "advection", "covariance": "homogeneous"}, "method.covariance=homogeneous"),
        ({"dynamics": "advection", "observation": "continuity"}, "method.observation=continuity"),
        ({"compression": -1}, "method.compression"),
    ],
)
def test_settings_that_cannot_be_met_are_named(settings, named):
    with pytest.raises(InputError, match=named):
        FourDVar(**settings)
