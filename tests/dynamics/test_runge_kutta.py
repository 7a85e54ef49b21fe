import math
from dataclasses import dataclass, replace

import pytest
import torch
from scenes import centres, double_grid, random_state
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from torchassim import InputError
from torchassim.dynamics.models import UserModel
from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.dynamics.runge_kutta import RungeKutta
from torchassim.fields.biot_savart import state_of, velocity_of

GRID = double_grid()
STATE = random_state(GRID, divergent=0.3)


@dataclass
class Law:
    """A model made of a function of the velocity, and of a grid like the one that it is on."""

    function: object
    calls: int = 0

    def tendency(self, velocity, spacing):
        self.calls += 1
        shape = tuple(velocity.shape[-2:])
        grid = double_grid(shape, (shape[0] * spacing[0], shape[1] * spacing[1]))
        return self.function(velocity, replace(grid, dtype=velocity.dtype))


def laplacian(w, grid):
    return grid.to_physical(-grid.k2 * grid.to_spectral(w))


def advection(w, grid):
    return -(w[:, None] * grid.to_physical(grid.gradient(grid.to_spectral(w)))).sum(2)


def coriolis(w, grid=None):
    return torch.stack([w[:, 1], -w[:, 0]], dim=1)


def speed(w):
    return w.square().sum(1, keepdim=True).sqrt()


def rossby(w, grid):
    return grid.to_physical(grid.ik[0] * grid.inverse_k2 * grid.to_spectral(w))


def miss(state, exact):
    return float(velocity_of(state - exact, GRID).norm() / velocity_of(exact, GRID).norm())


@pytest.mark.parametrize("duration", [3.0, -0.5])
def test_the_momentum_equation_without_divergence_is_the_built_in_model(duration):
    state = random_state(GRID, (3,))
    state[..., 0, 0] = torch.tensor([4.0, -2.0])
    law = Law(lambda w, grid: advection(w, grid) + 0.1 * laplacian(w, grid))
    exact = NavierStokes(GRID, 0.1, max_step=0.02).advance(state, duration)
    found = RungeKutta(law, GRID, diverges=False).advance(state, duration)
    eddies = GRID.k2 > 0
    assert miss(found * eddies, exact * eddies) < 2e-3 * abs(duration)


@pytest.mark.parametrize("duration", [1.0, -0.5])
@pytest.mark.parametrize("suited_at_rest", [False, True])
def test_fast_inertial_waves_turn_the_drift_and_trade_vorticity_for_divergence(
    suited_at_rest, duration
):
    model = RungeKutta(Law(lambda w, _: 25 * coriolis(w)), GRID)
    model = model.suited_to(0 * STATE if suited_at_rest else STATE)
    start, angle = velocity_of(STATE, GRID)[None] + 0.5, 25 * duration
    exact = math.cos(angle) * start + math.sin(angle) * coriolis(start)
    assert miss(model.advance(state_of(start, GRID), duration), state_of(exact, GRID)) < 2e-3


@pytest.mark.parametrize("duration", [1.0, -0.5])
def test_fast_rossby_waves_follow_their_dispersion_relation(duration):
    """The longest wave is the fastest, with 23 radians per frame."""
    model = RungeKutta(Law(lambda w, grid: 2 * rossby(w, grid)), GRID)
    exact = STATE * torch.exp(2j * duration * GRID.k[0] * GRID.inverse_k2)
    assert miss(model.advance(STATE, duration), exact) < 2e-3


@pytest.mark.parametrize("viscosity", [0.5, 200.0])
def test_diffusion_takes_about_the_fewest_stable_steps(viscosity):
    model = RungeKutta(Law(lambda w, grid: viscosity * laplacian(w, grid)), GRID).suited_to(STATE)
    assert miss(model.advance(STATE, 1.0), STATE * torch.exp(-viscosity * GRID.k2)) < 2e-3
    assert 1 / model.max_step <= math.ceil(1.5 * viscosity * GRID.k_max**2)


def sponge(w, grid):
    return -60 * (centres(grid)[0] < 10) * w


def diffusion_along_x(w, grid):
    return grid.to_physical(-80 * grid.k[0] ** 2 * grid.to_spectral(w))


@pytest.mark.parametrize(
    "function",
    [
        lambda w, grid: advection(w, grid) + 100 * laplacian(w, grid),
        lambda w, grid: 30 * coriolis(w) - 100 * laplacian(laplacian(w, grid), grid),
        lambda w, _: -5 * speed(w) * w,
        sponge,
        diffusion_along_x,
    ],
)
def test_going_back_under_strong_damping_gains_little(function):
    earlier = RungeKutta(Law(function), GRID).advance(STATE, -0.5)
    assert 1 < velocity_of(earlier, GRID).norm() / velocity_of(STATE, GRID).norm() < 3.5


def test_going_back_undoes_diffusion_in_the_long_waves():
    earlier = RungeKutta(Law(lambda w, grid: 10 * laplacian(w, grid)), GRID).advance(STATE, -0.5)
    long = 5 * GRID.k2 < 0.6
    assert miss(earlier * long, STATE * torch.exp(5 * GRID.k2) * long) < 1e-3


def test_the_scheme_is_of_fourth_order_in_time():
    exact, coarse, fine = (
        RungeKutta(Law(advection), GRID, max_step=step).advance(STATE, 2.0)
        for step in (0.02, 0.25, 0.125)
    )
    assert math.log2(miss(coarse, exact) / miss(fine, exact)) == pytest.approx(4, abs=0.2)


def test_the_step_suits_the_fastest_of_a_batch_at_a_cost_that_does_not_grow_with_it():
    states, law = random_state(GRID, (3, 4)), Law(advection)
    states[1, 2] *= 20
    model = RungeKutta(law, GRID, diverges=False).suited_to(states)
    assert law.calls <= 60
    later = model.advance(states, 1.0)
    assert_close(later[0, 1], model.advance(states[0, 1], 1.0))
    assert miss(later[1, 2], NavierStokes(GRID, max_step=0.005).advance(states[1, 2], 1.0)) < 0.02


@pytest.mark.parametrize("duration", [1.0, -0.5])
def test_the_adjoint_passes_the_dot_product_and_taylor_tests(duration):
    law = Law(lambda w, grid: advection(w, grid) + 8 * laplacian(w, grid))
    model = RungeKutta(law, GRID).suited_to(STATE)
    point, push, pull = velocity_of(random_state(GRID, (3,), divergent=0.3), GRID)

    def cost(velocity):
        return (pull * velocity_of(model.advance(state_of(velocity, GRID), duration), GRID)).sum()

    slope = (torch.func.grad(cost)(point) * push).sum()
    assert_close(slope, (cost(point + 1e-5 * push) - cost(point - 1e-5 * push)) / 2e-5)
    wide, narrow = (cost(point + h * push) - cost(point) - h * slope for h in (2e-3, 1e-3))
    assert float(wide / narrow) == pytest.approx(4, abs=0.05)


def test_a_fixed_step_reads_no_value_from_the_device():
    model = RungeKutta(Law(advection), GRID).suited_to(STATE)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        state = mode.from_tensor(STATE)
        assert model.advance(model.advance(state, 1.0), -0.5).shape == STATE.shape


@pytest.mark.parametrize(
    "function",
    [
        lambda w, _: -0.1 * speed(w) * w,
        lambda w, _: -0.02 * w / speed(w),
        lambda w, _: -0.02 * w / (speed(w) + 1e-9),
    ],
)
def test_a_fit_can_start_from_rest_with_a_model_that_has_a_kink_there(function):
    rest = torch.zeros_like(STATE).requires_grad_()
    later = RungeKutta(Law(function), GRID).suited_to(rest).advance(rest, 1.0)
    (slope,) = torch.autograd.grad(later, rest, STATE)
    assert not later.any()
    assert_close(slope, STATE)


def test_a_smooth_model_keeps_its_derivative_at_rest():
    rest = torch.zeros_like(STATE).requires_grad_()
    later = RungeKutta(Law(lambda w, _: -0.3 * w), GRID).suited_to(rest).advance(rest, 1.0)
    (slope,) = torch.autograd.grad(later, rest, STATE)
    assert miss(slope, math.exp(-0.3) * STATE) < 1e-3


class GradientFlow(nn.Module):
    """∂w/∂t = -0.3 w, as the slope of an energy that a convolution computes."""

    def __init__(self, dtype):
        super().__init__()
        self.weight = nn.Parameter(torch.eye(2, dtype=dtype)[..., None, None])

    def tendency(self, velocity, spacing):
        energy = 0.15 * torch.conv2d(velocity.requires_grad_(), self.weight).square().sum()
        return -torch.autograd.grad(energy, velocity, create_graph=True)[0]


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("dtypes", [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_a_module_may_use_autograd_in_any_mode_and_precision(mode, dtypes):
    module, grid = GradientFlow(dtypes[0]), replace(GRID, dtype=dtypes[1])
    state = random_state(grid)
    velocity_of(state, grid)  # The methods fill the grid's caches outside inference mode too.
    with mode():
        UserModel(module).check(grid, adjoint=True)
        later = RungeKutta(module, grid).advance(state, 1.0)
    assert_close(later, math.exp(-0.3) * state, rtol=1e-3, atol=1e-7)
    assert later.requires_grad == (mode is torch.enable_grad)
    assert module.weight.dtype == dtypes[0]


FAULTS = {
    "raised ZeroDivisionError": lambda w, _: 1 / 0,
    r"returns a torch.float64 tensor \(3, 24, 30\), where": lambda w, _: w[:, 0],
    r"returns a torch.float64 tensor \(2, 2, 24, 30\), where": lambda w, _: w[:2],
    "returns a torch.complex128": lambda w, _: 1j * w,
    "returns a torch.int64": lambda w, _: w.long(),
    "returns None": lambda w, _: None,
    "returns an object of type ndarray": lambda w, _: w.numpy(),
    "returns NaN": lambda w, _: w * math.nan,
    "returns NaN or infinite": lambda w, _: w.sqrt(),
    "amplifies the shortest waves": lambda w, grid: advection(w, grid) - 0.1 * laplacian(w, grid),
    "amplifies the shortest": lambda w, grid: -50 * laplacian(w, grid),
    "makes a flow grow without bound": lambda w, _: 40 * w,
    "makes a flow grow without": lambda w, grid: advection(w, grid) + 0.5 * w,
    "makes a flow grow": lambda w, _: 3 * w**3,
    "needs .* time steps per frame": lambda w, _: 1e6 * coriolis(w),
    "(needs|returns NaN)": lambda w, _: 1e200 * w,
    "hides its tendency from autograd": lambda w, _: -w.detach(),
    "cannot be differentiated": lambda w, _: (-w.square()).exp().mul_(0.1),
    "has a gradient with NaN": lambda w, _: (0 * w).sqrt(),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_model_is_named_before_the_solve(message):
    with pytest.raises(InputError, match=rf"the model \S*\.Law {message}"):
        UserModel(Law(FAULTS[message])).check(GRID, adjoint=True)


HONEST = {
    "nothing": lambda w, _: torch.zeros_like(w),
    "steady forcing": lambda w, _: torch.ones_like(w),
    "Burgers": advection,
    "dry friction": lambda w, _: -0.5 * w / speed(w),
    "quadratic drag": lambda w, _: -speed(w) * w,
    "inertial waves": lambda w, _: 100 * coriolis(w),
    "Rossby waves": lambda w, grid: 5 * rossby(w, grid) + advection(w, grid),
    "waves with transient growth": lambda w, _: torch.stack([20 * w[:, 1], -w[:, 0]], dim=1),
    "stiff diffusion": lambda w, grid: 500 * laplacian(w, grid),
    "an instability that saturates": lambda w, _: w - w**3,
    "weak linear forcing": lambda w, grid: advection(w, grid) + 0.05 * w,
    "overwriting its input": lambda w, _: w.mul_(-0.1),
}


@pytest.mark.parametrize("name", HONEST)
@pytest.mark.parametrize("grid", [GRID, replace(GRID, shape=(8, 8), dtype=torch.float32)])
def test_an_honest_model_passes_in_few_evaluations(name, grid):
    law = Law(HONEST[name])
    UserModel(law).check(grid, adjoint=True)
    assert law.calls < 2500


def test_a_filter_can_use_a_model_without_an_adjoint():
    model = UserModel(Law(lambda w, _: torch.from_numpy(-0.3 * w.numpy())))
    model.check(GRID, adjoint=False)
    later = model.on(GRID).advance(torch.stack([STATE, 0 * STATE]), 1.0)
    assert miss(later[0], math.exp(-0.3) * STATE) < 1e-3
