import math

import benchmark_closure
import pytest
import torch
from scenes import double_grid, drifting, random_state
from torch.testing import assert_close

import torchassim
from torchassim import InputError
from torchassim.dynamics.central import CentralScheme
from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.fields.biot_savart import velocity_of

GRID = double_grid((24, 24), (48.0, 48.0))
STATE = random_state(GRID, batch=(2,))


def diffusion(viscosity):
    def closure(vorticity, spacing):
        assert (vorticity.shape[1:], spacing) == ((1, 24, 24), 2.0)
        return viscosity * GRID.to_physical(-GRID.k2 * GRID.to_spectral(vorticity))

    return closure


@pytest.mark.parametrize("scheme", [NavierStokes, CentralScheme])
def test_a_closure_that_diffuses_acts_as_a_viscosity(scheme):
    free, viscous, closed = (
        scheme(GRID, max_step=0.1, **options).advance(STATE, 3.0)
        for options in ({}, {"viscosity": 0.2}, {"closure": diffusion(0.2)})
    )
    assert (closed - viscous).norm() < 0.1 * (free - viscous).norm()


def test_the_gradient_through_a_rollout_agrees_with_finite_differences():
    def energy(viscosity):
        start, closure = velocity_of(STATE, GRID), diffusion(viscosity)
        return torchassim.rollout(start, 3, spacing=2.0, closure=closure).square().mean()

    viscosity = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(energy(viscosity), viscosity)
    assert_close(slope, (energy(0.1 + 1e-6) - energy(0.1 - 1e-6)) / 2e-6, rtol=1e-5, atol=0)


def test_a_trained_closure_forecasts_unseen_flows_better():
    errors = dict(benchmark_closure.compare(runs=4, side=128, steps=30))
    assert errors["learned closure"][-1] < 0.95 * errors["no closure"][-1]


@pytest.mark.parametrize("method", [torchassim.FourDVar, torchassim.EnKF])
def test_the_methods_run_the_closure_and_name_a_faulty_one(method):
    images = drifting(1, 0, shape=(24, 32))
    for closure, message in [
        (lambda vorticity, _: vorticity[:, 0], r"<lambda> gives \(\d, \d+, \d+\), where"),
        (lambda vorticity, _: vorticity * math.nan, "<lambda> gives NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            torchassim.assimilate(images, method(closure=closure, dynamics="navier_stokes"))
