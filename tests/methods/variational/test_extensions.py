"""The variational methods with probes, with a user's observation and with a user's model."""

from functools import cache, partial

import numpy as np
import pytest
import torch
from scenes import Coriolis, drifting, oscillation, rms, seeded

from torchassim import FourDVar, FourDVarMotion, FourDVarPseudoImage, InputError, Probes, assimilate
from torchassim.experiments.simulation import Simulation

METHODS = [FourDVar, FourDVarMotion, FourDVarPseudoImage]
SOLVERS = {method.__name__: method for method in METHODS}
SOLVERS["local"] = partial(FourDVar, covariance="local")
FRAME, X, Y = torch.arange(3), *torch.tensor([[10, 30, 40, 20, 34], [12, 32, 20, 24, 8]])
PLACES = FRAME.repeat_interleave(5), X.repeat(3), Y.repeat(3)


@cache
def noisy_dye():
    return Simulation(tracer="dye", height=40, width=48, frames=3, noise=8).run(seeded(1))


@cache
def from_images_alone(solver):
    return assimilate(noisy_dye().images, SOLVERS[solver]())


def at_probes(fields):
    """Return u and v, each with one value for each of the `PLACES`."""
    return fields[:, :, Y, X].movedim(1, 0).flatten(1)


def exact_probes():
    return Probes(*PLACES, *at_probes(noisy_dye().velocity), 0.01)


@pytest.mark.parametrize("solver", SOLVERS)
def test_probes_are_met_and_correct_the_whole_frame_and_its_error_bars(solver):
    film, plain = noisy_dye(), from_images_alone(solver)
    flow = assimilate(film.images, SOLVERS[solver](), observations=[exact_probes()])
    assert at_probes(flow.velocity - film.velocity).abs().max() < 0.03
    assert rms(flow.velocity - film.velocity) < 0.3 * rms(plain.velocity - film.velocity)
    assert at_probes(flow.velocity_std).mean() < 0.3 * at_probes(plain.velocity_std).mean()


@pytest.mark.parametrize("solver", SOLVERS)
def test_probes_are_in_the_cost_and_not_only_interpolated_afterwards(monkeypatch, solver):
    afterwards = "torchassim.methods.variational.windows.WindowResult.with_points"
    monkeypatch.setattr(afterwards, lambda result, _: result)
    film, method = noisy_dye(), SOLVERS[solver](error_bars=False)
    flow = assimilate(film.images, method, observations=[exact_probes()])
    before, after = (rms(f.velocity - film.velocity) for f in (from_images_alone(solver), flow))
    assert after < 0.3 * before


class HotWires:
    """They measure the speed, which is not linear in the velocity."""

    time, x, y = PLACES

    def __init__(self, velocity):
        self.speed = at_probes(velocity).norm(dim=0)

    def residual(self, u, v):
        return (torch.hypot(u, v) - self.speed) / 0.01


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_nonlinear_observation_of_the_users_is_met(solver):
    film, method = noisy_dye(), SOLVERS[solver](error_bars=False)
    wires = HotWires(film.velocity)
    flows = from_images_alone(solver), assimilate(film.images, method, observations=[wires])
    before, after = (wires.residual(*at_probes(f.velocity)).square().mean().sqrt() for f in flows)
    assert after < 3 < 0.2 * before


def test_a_list_of_observations_is_their_sum():
    """Each of the two observes one component, and leaves the other empty."""
    film, method = noisy_dye(), FourDVar(error_bars=False)
    u, v = at_probes(film.velocity)
    parts = [Probes(*PLACES, u, None, 0.01), Probes(*PLACES, None, v, 0.01)]
    whole, summed = (
        assimilate(film.images, method, observations=given) for given in ([exact_probes()], parts)
    )
    assert rms(summed.velocity - whole.velocity) < 0.01


def test_a_fast_probe_is_followed_across_windows():
    images, time = drifting(1, 0.5, frames=6, shape=(24, 48), noise=2), np.linspace(0, 5, 501)
    images[..., :20] = np.nan
    u = 1 + 0.06 * time
    method = FourDVar(window=4, overlap=2, error_bars=False)
    flow = assimilate(images, method, observations=[Probes(time, 6, 12, u, 0.5, 0.002)])
    assert flow.u[:, 12, 6].numpy() == pytest.approx(u[::100], abs=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_the_right_model_beats_the_default(method):
    images, truth = oscillation(4, shape=(32, 40))
    loops = {"outer_loops": 2, "inner_loops": 15} if method is FourDVarPseudoImage else {}
    light = partial(method, error_bars=False, **loops)
    default, right = (assimilate(images, light(dynamics=model)) for model in (None, Coriolis()))
    assert rms(right.velocity - truth) < 0.2 * rms(default.velocity - truth)
    assert right.settings[-1]["dynamics"] == "scenes.Coriolis"
    assert not right.velocity.requires_grad


@pytest.mark.parametrize("method", METHODS)
def test_a_model_without_an_adjoint_is_named(method):
    class Detached:
        def tendency(self, velocity, spacing):
            return -0.1 * velocity.detach()

    with pytest.raises(InputError, match="Detached hides its tendency from autograd"):
        assimilate(drifting(1, 0.5, shape=(24, 24)), method(dynamics=Detached()))
