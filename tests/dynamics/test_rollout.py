import math

import pytest
import torch
from scenes import double_grid, random_state, seeded
from torch import nn
from torch.testing import assert_close

from torchassim import InputError, rollout
from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.dynamics.upwind import Sweep, transport
from torchassim.fields.biot_savart import velocity_of
from torchassim.fields.gradients import with_gradient

GRID = double_grid((8, 10), (16.0, 20.0))
STATES = random_state(GRID, (3,), divergent=0.3)
POINT, PUSH, PULL = VELOCITIES = velocity_of(STATES, GRID)


class Drag(nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(rate))

    def tendency(self, velocity, spacing):
        return -self.rate * velocity**3

    def forward(self, velocity):
        return rollout(velocity, 2, dynamics=self)


@pytest.fixture(params=["navier_stokes", "closure", "sqg", "module"])
def run(request, sqg):
    options = {
        "navier_stokes": {"viscosity": 0.1},
        "closure": {"closure": lambda vorticity, _: -(vorticity**3)},
        "sqg": {"dynamics": sqg(0.1)},
        "module": {"dynamics": Drag(0.02)},
    }
    return lambda velocity: rollout(velocity, 2, spacing=2.0, **options[request.param])[-1]


def test_it_runs_the_model_of_the_methods():
    expected = velocity_of(NavierStokes(GRID, 0.1).advance(8 * STATES, 3.0), GRID)
    assert_close(rollout(8 * VELOCITIES, 3, spacing=2.0, viscosity=0.1)[-1], expected)
    assert_close(rollout(POINT, 2, dynamics="persistence"), torch.stack([POINT, POINT]))


def test_hessian_vector_products_agree_with_finite_differences(run):
    def cost(velocity):
        return (PULL * run(velocity).square()).sum()

    slope = torch.func.grad(cost)
    expected = (slope(POINT + 1e-5 * PUSH) - slope(POINT - 1e-5 * PUSH)) / 2e-5
    assert_close(torch.autograd.functional.vhp(cost, POINT, PUSH)[1], expected)
    assert_close(torch.func.jvp(slope, (POINT,), (PUSH,))[1], expected)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])
def test_forward_mode_agrees_with_finite_differences(run, mode):
    with mode():
        _, tangent = torch.func.jvp(run, (POINT,), (PUSH,))
    assert_close(tangent, (run(POINT + 1e-5 * PUSH) - run(POINT - 1e-5 * PUSH)) / 2e-5)


def test_it_passes_gradgradcheck_and_has_a_functional_hessian(run):
    def cost(weights):
        return (PULL * run(POINT + weights[0] * PUSH + weights[1] * PULL)).sum()

    origin = torch.zeros(2, dtype=torch.float64)
    assert_close(torch.func.hessian(cost)(origin), torch.autograd.functional.hessian(cost, origin))
    assert torch.autograd.gradgradcheck(cost, origin.requires_grad_())


def test_vmap_gives_what_a_batch_gives(run):
    assert_close(torch.func.vmap(run)(VELOCITIES), run(VELOCITIES), atol=1e-3, rtol=0)


def test_vmap_takes_an_ensemble_of_parameters():
    rates = torch.tensor([0.01, 0.3], dtype=torch.float64)
    found = torch.func.vmap(lambda r: torch.func.functional_call(Drag(0.0), {"rate": r}, POINT))
    expected = torch.stack([Drag(float(rate))(POINT) for rate in rates])
    assert_close(found(rates), expected, atol=1e-3, rtol=0)


def test_inference_mode_leaves_later_gradients_possible():
    velocity = torch.randn(2, 9, 7, generator=seeded())
    with torch.inference_mode():
        first = Drag(0.1)(velocity)
    model = Drag(0.1)
    (again := model(velocity)).square().sum().backward()
    assert not first.requires_grad
    assert_close(again, first)
    assert model.rate.grad < 0


def test_a_parameter_is_recovered_from_a_flow():
    """The uniform flow u = (1 + 2 rate t)^(-1/2) is the exact solution."""
    model, start = Drag(0.05), torch.ones(2, 6, 6)
    observed = torch.tensor([1 / math.sqrt(1 + 2 * 0.3 * t) for t in (1, 2)]).view(2, 1, 1, 1)
    optimiser = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe")

    def cost():
        optimiser.zero_grad()
        (value := (model(start) - observed).square().mean()).backward()
        return value.detach()

    optimiser.step(cost)
    assert model.rate.item() == pytest.approx(0.3, rel=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamics": "sqg"}, "^dynamics='sqg' is not valid"),
        ({"dynamics": Drag}, "Drag is a class"),
        ({"dynamics": Drag(0.1), "viscosity": 0.1}, "^viscosity is a setting of navier_stokes"),
        ({"dynamics": Drag(math.nan)}, "Drag returns NaN"),
        ({"dynamics": Drag(-5.0)}, "Drag makes the flow NaN or infinite in step 1"),
    ],
)
def test_a_model_that_cannot_run_is_named(options, message):
    with pytest.raises(InputError, match=message):
        rollout(POINT, 2, **options)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: NavierStokes(GRID, max_step=1.0).advance(x[0, 0, 0] * STATES, 1.0).abs(),
        lambda x: transport(x[0], [Sweep.of(0.1 * x[n], -1 - n) for n in (0, 1)]),
        lambda x: with_gradient(x.detach().square().sum(), x, 2 * x.detach()),
    ],
)
def test_a_written_out_adjoint_refuses_a_second_derivative(function):
    with pytest.raises(NotImplementedError, match="no second derivative"):
        torch.autograd.functional.vhp(lambda x: function(x).sum() + x.square().sum(), POINT, PUSH)
