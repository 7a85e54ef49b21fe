"""Priors of the user's, as an energy, a score or a denoiser."""

from dataclasses import replace

import pytest
import torch
from example_prior import SharpEdges
from jobs import configured
from scenes import double_grid, drifting, random_state, rms, seeded, uniform
from torch.testing import assert_close

import torchassim
from torchassim import FourDVar, FourDVarMotion, FourDVarPseudoImage, InputError, WEnKF
from torchassim.methods.variational.denoiser import least_cost_weight
from torchassim.priors.adapters import energy_near, shift_of_draws
from torchassim.priors.matern import Matern, Spectra
from torchassim.run.job import Job

GRID = double_grid()
FITTED = Spectra(*(Matern(rms, 6.0, 3.0) for rms in (1.0, 0.3, 0.2, 0.1))).gaussians(GRID)[0]
STATES = random_state(GRID, batch=(3,), divergent=0.3)
FILM = drifting(1, 0.5, frames=3, shape=(32, 40), noise=15)
FRAMES = torchassim.read(FILM)


class Tighter:
    """The Gaussian of half the variance, in each of the three forms."""

    class Energy:
        def energy(self, state, fitted):
            return 2 * fitted.energy(state)

    class Score:
        def score(self, velocity, fitted):
            return 2 * fitted.score(velocity)

    class Denoiser:
        def denoise(self, noisy, noise, fitted):
            return replace(fitted, variance=fitted.variance / 2).denoise(noisy, noise)


def test_the_gaussians_score_is_the_gradient_of_its_energy_and_gives_its_denoiser():
    velocity, change = FITTED.velocity(STATES), random_state(GRID, batch=(3,), seed=1)
    slope = (FITTED.energy(STATES + change) - FITTED.energy(STATES - change)) / 2
    assert_close(-(FITTED.score(velocity) * FITTED.velocity(change)).sum((1, 2, 3)), slope)
    denoised = FITTED.denoise(velocity, 0.7)
    assert_close(FITTED.score(denoised), (denoised - velocity) / 0.7**2)


def test_a_score_gives_the_energy_that_it_is_the_gradient_of():
    results = []
    for prior in (Tighter.Energy(), Tighter.Score()):
        size = torch.tensor(1.7, dtype=torch.float64, requires_grad=True)
        energy = energy_near(prior, STATES, FITTED)
        rise = energy.energy(size * STATES, FITTED) - energy.energy(STATES, FITTED)
        results.append((rise, *torch.autograd.grad(rise.sum(), size)))
    assert_close(*results)


@pytest.mark.parametrize("prior", [Tighter.Energy(), Tighter.Score(), Tighter.Denoiser()])
def test_every_form_shifts_draws_as_the_ratio_of_the_two_gaussians_does(prior):
    variance = 1e-2 * FITTED.white(1e-3) * (FITTED.variance > 0)
    shift = shift_of_draws(prior, STATES, variance, 1e-3, FITTED, seeded())
    exact = STATES * (1 / (1 + variance * FITTED.precision) - 1)
    assert (shift - exact).norm() < 0.03 * exact.norm()


@pytest.mark.parametrize(("best", "weight"), [(1.0, 1.0), (0.2, 0.4), (0.0, 0.0), (-1.0, 0.0)])
def test_a_correction_gets_the_most_weight_that_does_no_harm(best, weight):
    assert least_cost_weight(lambda w: torch.tensor(1e4 * (w - best) ** 2)) == pytest.approx(
        weight, abs=1e-3
    )


class Wild:
    def denoise(self, noisy, noise, fitted):
        return noisy.flip(-1, -3) + torch.randn(noisy.shape, generator=seeded(), device="cpu")


class Still:
    def energy(self, state, fitted):
        return fitted.energy(state) + 1e4 * fitted.velocity(state)[:, 1].square().sum((1, 2))


LIGHT = [
    FourDVar(outer_loops=3),
    FourDVarMotion(noise=4),
    FourDVarPseudoImage(outer_loops=1, inner_loops=10),
    WEnKF(members=8),
]


@pytest.mark.parametrize("method", LIGHT, ids=lambda method: type(method).__name__)
def test_every_method_hears_an_energy_and_is_not_misled_by_a_denoiser(method):
    held = torchassim.assimilate(FILM, replace(method, prior=Still()))
    assert held.v[0].abs().mean() < 0.2
    with torch.device("meta"):
        unmoved = torchassim.assimilate(FRAMES, replace(method, prior=Wild()), device="cpu")
    assert rms(unmoved.velocity - uniform(1, 0.5)) < 0.1


def test_the_example_is_named_on_the_command_line_and_flattens_the_vorticity():
    target = "prior._target_=example_prior.SharpEdges", "+prior.weight=3000"
    method = Job.from_config(configured(*target, "simulation.frames=2")).method
    assert isinstance(method.prior, SharpEdges)
    plain, flat = (torchassim.assimilate(FILM[:2], each) for each in (FourDVar(), method))
    assert flat.vorticity.diff().abs().mean() < 0.7 * plain.vorticity.diff().abs().mean()


class Short:
    def denoise(self, noisy, noise, fitted):
        return noisy[:, 0]


def test_the_command_tries_a_denoiser_before_the_run(monkeypatch):
    monkeypatch.setattr("example_prior.Short", Short, raising=False)
    with pytest.raises(InputError, match="Short has the shape"):
        Job.from_config(configured("prior._target_=example_prior.Short"))


class Faulty:
    def __init__(self, form, answer):
        setattr(self, form, answer)


@pytest.mark.parametrize(
    ("form", "answer", "message"),
    [
        ("energy", lambda s, f: f.velocity(s).square(), r"energy of .*Faulty has the shape \(1, 2"),
        ("energy", lambda s, f: f.energy(s) * torch.nan, "energy of .*Faulty has NaN"),
        ("energy", lambda s, f: f.vorticity(s).square().sum().sqrt(), "the gradient of energy"),
        ("energy", lambda s, f: 3.0, "is float, where a real tensor is due"),
        ("score", lambda v, f: v[:, 0], "score of .*Faulty has the shape"),
        ("denoise", lambda v, n, f: v / 0, "denoise of .*Faulty has NaN"),
        ("forward", lambda v: v, "Faulty.* one of the methods energy"),
    ],
)
def test_a_faulty_prior_is_named(form, answer, message):
    with pytest.raises(InputError, match=message):
        torchassim.assimilate(FILM[:2], FourDVar(prior=Faulty(form, answer), outer_loops=1))
