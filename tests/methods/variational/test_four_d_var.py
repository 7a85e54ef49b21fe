import numpy as np
import pytest
import torch
from scenes import drifting, rms, seeded, spots, uniform
from scipy import ndimage

import torchassim
from torchassim import FourDVar, HornSchunck, InputError, Spectrum
from torchassim.experiments.simulation import Simulation


def errors(simulation, method):
    """Return the flow, its error, and Horn-Schunck's error."""
    filmed = simulation.run(seeded(2))
    frames = torchassim.read(filmed.images, mask=filmed.fluid)
    flows = [torchassim.assimilate(frames, each) for each in (method, HornSchunck())]
    return flows[0], *(rms((flow.velocity - filmed.velocity)[1:-1], 8) for flow in flows)


@pytest.mark.parametrize("tracer", ["particles", "dye"])
def test_on_turbulence_it_picks_navier_stokes_and_beats_the_baseline(tracer):
    simulation = Simulation(tracer=tracer, height=96, width=112, frames=7, noise=2)
    flow, error, baseline = errors(simulation, FourDVar(outer_loops=8))
    assert flow.settings[0]["dynamics"] == "navier_stokes"
    assert flow.settings[0]["divergent"]["rms"] == 0
    assert error < baseline / 2


@pytest.mark.parametrize(("name", "speed"), [("shear_layer", 2), ("cylinder", 15), ("source", 2)])
def test_it_beats_the_baseline_where_the_model_is_wrong(name, speed):
    simulation = Simulation(flow=name, speed=speed, height=144, width=160, frames=4)
    flow, error, baseline = errors(simulation, FourDVar())
    assert error < 0.7 * baseline
    assert (flow.settings[0]["divergent"]["rms"] > 0.1) == (name == "source")


def test_windows_leave_no_seam():
    filmed = Simulation(height=64, width=64, frames=12, speed=1).run(seeded())
    flow = torchassim.assimilate(filmed.images, FourDVar(window=6, overlap=3))
    assert [entry["frames"] for entry in flow.settings] == [[0, 5], [3, 8], [6, 11]]
    error = flow.velocity - filmed.velocity
    jumps = [rms(step) for step in error.diff(dim=0)]
    assert max(jumps) < 2 * np.median(jumps)
    assert max(rms(frame) for frame in error[1:-1]) < 0.04


def test_the_chosen_settings_can_be_given_back():
    images = spots(lambda z, t: z + t * np.sin(z.imag / 9), noise=4)
    flow = torchassim.assimilate(images)
    chosen = {k: v for k, v in flow.settings[0].items() if k not in ("frames", "converged")}
    given = {k: Spectrum(**v) if isinstance(v, dict) else v for k, v in chosen.items()}
    again = torchassim.assimilate(images, FourDVar(**given))
    assert chosen["noise"] == pytest.approx(4 * 2**0.5, rel=0.3)
    for key, value in chosen.items():
        assert again.settings[0][key] == (value if key == "dynamics" else pytest.approx(value))
    assert rms(again.velocity - flow.velocity) < 0.01


def test_another_prior_takes_part_in_the_cost():
    class Stiff:
        def energy(self, state, fitted):
            return 1e4 * fitted.energy(state)

    images = spots(lambda z, t: z + t * np.sin(z.imag / 9), frames=2, noise=4)
    free, stiff = (torchassim.assimilate(images, m) for m in (FourDVar(), FourDVar(prior=Stiff())))
    assert stiff.vorticity.std() < 0.2 * free.vorticity.std()


def test_it_runs_inside_inference_mode():
    with torch.inference_mode():
        flow = torchassim.assimilate(torch.from_numpy(drifting(1, 0, shape=(40, 41))))
    assert float(flow.u.mean()) == pytest.approx(1, abs=0.01)


def test_navier_stokes_can_be_forced_on_two_frames():
    method = FourDVar(dynamics="navier_stokes")
    flow = torchassim.assimilate(drifting(1, 0, frames=2), method)
    assert float(flow.u.mean()) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "setting",
    [{"noise": 0}, {"window": 1}, {"overlap": 9}, {"dynamics": "euler"}, {"viscosity": "low"}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InputError, match=f"method.{next(iter(setting))}="):
        FourDVar(**setting)


@pytest.mark.parametrize("name", ["rotational", "divergent", "rotational_error", "divergent_error"])
def test_any_spectrum_may_be_switched_off(name):
    flow = torchassim.assimilate(drifting(1, 0.5, noise=2), FourDVar(**{name: Spectrum(rms=0)}))
    assert rms(flow.velocity - uniform(1, 0.5)) < 0.02


def test_a_weak_source_in_a_sheared_flow_is_not_judged_absent():
    def move(z, time):
        z = z * np.exp(0.02 * time * np.exp(-(np.abs(z / 15) ** 2)))
        return z + 0.02 * time * z.imag

    flow = torchassim.assimilate(spots(move, frames=4, shape=(96, 96), noise=3))
    assert float(flow.divergence[:, 45:51, 45:51].mean()) == pytest.approx(0.04, rel=0.25)


@pytest.mark.parametrize("growth", [0, 0.12])
def test_the_close_fit_is_taken_only_where_the_tracer_changes(growth):
    """Clouds with a fine texture drift, and each thickens or thins at a steady rate."""
    random = np.random.default_rng(0)
    cloud, rate, texture = (
        ndimage.gaussian_filter(random.normal(size=(96, 128)), width, mode="wrap")
        for width in (4, 5, 1)
    )
    cloud, rate, texture = (field / field.std() for field in (cloud, rate, texture))
    y = np.arange(96)[:, None]
    images = []
    for time in range(5):
        now = cloud + growth * time * rate + 0.1 * texture
        where = np.broadcast_arrays(y, np.arange(128) - time * (1 + np.sin(y / 15)))
        images.append(ndimage.map_coordinates(now, where, mode="grid-wrap"))
    flow = torchassim.assimilate(np.array(images) + random.normal(0, 0.01, (5, 96, 128)))
    assert (flow.settings[0]["background"] > 128) == (growth > 0)


def test_very_noisy_dye_is_not_taken_for_particles_and_gets_the_whole_homogeneous_fit():
    generator = torch.Generator().manual_seed(0)
    clean = Simulation("box", "dye", 160, 160, 5, speed=3, noise=0).run(generator).images
    images = clean + torch.randn(clean.shape, generator=generator) * (clean.max() - clean.min()) / 3
    chosen, forced = (
        torchassim.assimilate(images, torchassim.FourDVar(covariance=kind, error_bars=False))
        for kind in (None, "homogeneous")
    )
    assert torch.equal(chosen.velocity, forced.velocity)
