import math

import pytest
import torch
from scenes import centres, double_grid, random_state
from torch.testing import assert_close

from torchassim import FourDVar
from torchassim.dynamics.models import UserModel
from torchassim.dynamics.runge_kutta import RungeKutta
from torchassim.fields.biot_savart import state_of, velocity_of

GRID = double_grid((24, 40), (60.0, 80.0))
A, B = 2 * math.pi * 3 / GRID.size[1], 2 * math.pi / GRID.size[0]


@pytest.mark.parametrize("drift", [(0.0, 0.0), (6.0, -2.0)])
def test_cells_of_one_wavenumber_only_drift_and_decay(sqg, drift):
    def cells(time):
        x, y = (place - speed * time for place, speed in zip(centres(GRID), drift, strict=True))
        size = 5 * math.exp(-0.3 * (A**2 + B**2) * time)
        u, v = B * (A * x).sin() * (B * y).cos(), -A * (A * x).cos() * (B * y).sin()
        return torch.stack([drift[0] + size * u, drift[1] + size * v])

    later = RungeKutta(sqg(0.3), GRID).advance(state_of(cells(0), GRID), 3.0)
    assert_close(velocity_of(later, GRID), cells(3), atol=5e-3, rtol=0)


def test_the_tendency_is_minus_the_advection_of_buoyancy(sqg):
    """ψ = cos Ax + cos By has the buoyancy A cos Ax + B cos By."""
    x, y = centres(GRID)
    velocity = torch.stack([-B * (B * y).sin(), A * (A * x).sin()])
    of_buoyancy = -A * B * (A - B) * (A * x).sin() * (B * y).sin()
    rate = GRID.to_physical(RungeKutta(sqg(), GRID).rate(state_of(velocity, GRID)))
    assert_close(rate, torch.stack([math.hypot(A, B) * of_buoyancy, 0 * x]))


def test_both_invariants_the_drift_and_the_divergence_are_kept(sqg):
    def invariants(state):
        variance = GRID.power(state[0]) * GRID.inverse_k2
        return torch.stack([variance.sum(), (variance * GRID.inverse_k2.sqrt()).sum()])

    state = random_state(GRID, divergent=0.5)
    state[:, 0, 0] = torch.tensor([0.5, -0.3])
    UserModel(sqg()).check(GRID, adjoint=True)
    later = RungeKutta(sqg(), GRID, max_step=0.1).advance(state, 8.0)
    assert (later - state).norm() > 0.3 * state[0, 1:].norm()
    assert_close(invariants(later), invariants(state), rtol=1e-6, atol=0)
    assert_close(later[1], state[1])
    assert_close(later[0, 0, 0], state[0, 0, 0])


def test_the_particles_of_the_twin_experiment_move_with_its_true_velocity(sqg_twin):
    images, truth = sqg_twin["twin"](window=48, frames=3)
    y, x = torch.meshgrid(torch.arange(48), torch.arange(48), indexing="ij")

    def mismatch(share):
        before, after = (
            torch.nn.functional.grid_sample(
                images[1 + sign][None, None],
                ((torch.stack([x, y]) + sign * share * truth[1]) / 23.5 - 1).movedim(0, -1)[None],
                align_corners=True,
            )
            for sign in (-1, 1)
        )
        return (after - before)[..., 6:-6, 6:-6].std()

    assert mismatch(1.0) < min(mismatch(0.8), mismatch(1.2), 0.5 * mismatch(0.0))


def test_on_its_own_flow_it_beats_the_default(sqg_twin):
    film, model = sqg_twin["twin"](window=48, frames=10), sqg_twin["SQG"](sqg_twin["DIFFUSIVITY"])
    default, own = (
        sqg_twin["error_of"](FourDVar(dynamics=dynamics, error_bars=False), *film)
        for dynamics in (None, model)
    )
    assert own < 0.8 * default
