import math
from dataclasses import replace

import pytest
import torch
from scenes import centres, double_grid, random_state, seeded
from torch.testing import assert_close

from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.fields.biot_savart import state_of, velocity_of

GRID = double_grid()
KX, KY = 2 * math.pi * 2 / GRID.size[1], 2 * math.pi / GRID.size[0]


def taylor_green(time, viscosity, u, v):
    x, y = centres(GRID)
    x, y = KX * (x - u * time), KY * (y - v * time)
    size = 10 * math.exp(-viscosity * (KX**2 + KY**2) * time)
    return torch.stack([u + size * KY * x.sin() * y.cos(), v - size * KX * x.cos() * y.sin()])


def invariants(state):
    return torch.stack([velocity_of(state, GRID).square().mean(), GRID.power(state[0]).sum()])


@pytest.mark.parametrize("drift", [(0, 0), (25.0, -7.0)])
def test_taylor_green_vortices_decay_and_drift_exactly(drift):
    state = state_of(taylor_green(0, 0.8, *drift), GRID)
    later = NavierStokes(GRID, 0.8).advance(state, 6.5)
    assert_close(velocity_of(later, GRID), taylor_green(6.5, 0.8, *drift))


def test_the_tendency_is_minus_the_advection_of_vorticity():
    """The velocity and the slope of the vorticity are those of ψ = cos ax + cos by."""
    x, y = centres(GRID)
    velocity = torch.stack([-KY * (KY * y).sin(), KX * (KX * x).sin()])
    slope = torch.stack([-(KX**3) * (KX * x).sin(), -(KY**3) * (KY * y).sin()])
    state, model = state_of(velocity, GRID), NavierStokes(GRID)
    rate = GRID.to_physical(model.advance(state, 1e-3) - model.advance(state, -1e-3))[0] / 2e-3
    assert_close(rate, -(velocity * slope).sum(0), atol=1e-10, rtol=1e-6)


def test_divergence_follows_the_heat_equation():
    x, y = centres(GRID)
    wave = 0.01 * (KX * x + KY * y).cos()
    later = NavierStokes(GRID, 0.5).advance(GRID.to_spectral(torch.stack([0 * wave, wave])), 4.0)
    assert_close(GRID.to_physical(later)[1], wave * math.exp(-2 * (KX**2 + KY**2)))


@pytest.mark.parametrize("seed", range(3))
def test_energy_and_enstrophy_are_conserved_without_viscosity(seed):
    state = random_state(GRID, seed=seed)
    later = NavierStokes(GRID, max_step=0.05).advance(state, 10.0)
    assert (later - state).norm() > 0.3 * state[0, 1:].norm()
    assert_close(invariants(later), invariants(state), rtol=1e-6, atol=0)


def test_the_scheme_is_of_fourth_order_in_time():
    state = random_state(GRID)
    exact, coarse, fine = (
        NavierStokes(GRID, 0.1, max_step=step).advance(state, 4.0) for step in (0.02, 0.5, 0.25)
    )
    assert math.log2((coarse - exact).norm() / (fine - exact).norm()) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("speed", [10.0, 300.0])
def test_it_is_stable_at_any_speed(speed):
    state = random_state(GRID, speed=speed)
    ratio = invariants(NavierStokes(GRID).advance(state, 2.0)) / invariants(state)
    assert (ratio <= 1.001).all()
    assert ratio[0] > 0.5


def test_a_batch_advances_as_its_members_do():
    states = random_state(GRID, (2, 2), divergent=0.2)
    model = NavierStokes(GRID, 0.1).suited_to(states)
    one_by_one = torch.stack([model.advance(state, 1.5) for state in states.flatten(0, 1)])
    assert_close(model.advance(states, 1.5).flatten(0, 1), one_by_one)


def test_the_adjoint_passes_the_dot_product_test():
    model = NavierStokes(GRID, 0.1, max_step=0.5)
    point, push, pull = velocity_of(random_state(GRID, (3,), divergent=0.3), GRID)

    def step(velocity):
        return velocity_of(model.advance(state_of(velocity, GRID), 1.0), GRID)

    tangent = (step(point + 1e-5 * push) - step(point - 1e-5 * push)) / 2e-5
    (adjoint,) = torch.autograd.grad(step(point.requires_grad_()), point, pull)
    assert_close((tangent * pull).sum(), (push * adjoint).sum(), rtol=1e-7, atol=0)


@pytest.mark.parametrize(("divergent", "duration"), [(0.0, 1.0), (0.4, 1.0), (0.4, -0.3)])
def test_the_packed_steps_and_their_adjoint_are_those_of_the_plain_scheme(divergent, duration):
    """With a closure, autograd differentiates every operation."""
    grid = double_grid((18, 24), (40.0, 50.0))
    state = random_state(grid, (2,), divergent=divergent)
    state[..., 0, 0] = torch.tensor([[0.7, -1.2], [0.0, 2.0]])
    weights = torch.randn(2, 2, *grid.shape, generator=seeded(1), dtype=torch.float64)
    written = NavierStokes(grid, 0.2, max_step=0.4, diverges=divergent > 0)
    plain = replace(written, closure=lambda vorticity, _: 0 * vorticity)

    def gradient(model):
        start = state.clone().requires_grad_()
        cost = (weights * velocity_of(model.advance(start, duration), grid).square()).sum()
        (slope,) = torch.autograd.grad(cost, start)
        slope[:, 1] *= written.diverges | (grid.k2 == 0)
        return slope

    assert_close(written.advance(state, duration), plain.advance(state, duration))
    assert_close(gradient(written), gradient(plain), atol=1e-9, rtol=0)
