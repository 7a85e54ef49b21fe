import pytest
import torch
from scenes import double_grid, random_state
from torch.testing import assert_close

from torchassim import InputError
from torchassim.dynamics.central import CentralScheme
from torchassim.dynamics.models import NavierStokesModel, candidate_models, require_dynamics
from torchassim.dynamics.navier_stokes import NavierStokes

GRID = double_grid()


class Still:
    def tendency(self, velocity, spacing):
        return torch.zeros_like(velocity)


@pytest.mark.parametrize(
    ("dynamics", "names"),
    [
        (None, ["persistence", "navier_stokes"]),
        ("persistence", ["persistence"]),
        ("navier_stokes", ["navier_stokes"]),
        (Still(), [f"{__name__}.Still"]),
    ],
)
def test_the_settings_give_the_candidates(dynamics, names):
    require_dynamics(dynamics, viscosity=0.0)
    assert [model.name for model in candidate_models(dynamics)] == names


def test_a_given_viscosity_overrules_the_solvers_estimate():
    free, given = NavierStokesModel(), NavierStokesModel(0.0)
    assert free.on(GRID, diverges=False, viscosity=0.2) == NavierStokes(GRID, 0.2, diverges=False)
    assert given.on(GRID, viscosity=0.2) == NavierStokes(GRID, 0.0)


def test_the_closure_and_the_scheme_reach_the_dynamics():
    (model,) = candidate_models("navier_stokes", 0.1, torch.mul, "central")
    assert model.on(GRID, diverges=False) == CentralScheme(GRID, 0.1, closure=torch.mul)


def test_a_zero_tendency_is_persistence():
    state = random_state(GRID, (2,), divergent=0.3)
    (model,) = candidate_models(Still())
    assert_close(model.on(GRID).advance(state, -1.5), state)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (("euler",), "method.dynamics='euler' is not valid: .* navier_stokes or persistence, or"),
        ((True,), "method.dynamics=True is not valid"),
        ((Still,), r"Still is a class. Give an instance of it, such as Still\(\)"),
        ((torch.nn.Identity(),), "Identity is not a model, since it has no method tendency"),
        ((Still(), 0.1), "method.viscosity is a setting of navier_stokes, .*Still"),
        ((Still(), None, torch.mul), "method.closure is a setting of navier_stokes"),
        ((Still(), None, None, "central"), "method.scheme is a setting of navier_stokes"),
        ((None, None, None, "upwind"), "method.scheme='upwind' is not valid"),
    ],
)
def test_settings_that_name_no_model_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        require_dynamics(*settings)
