"""Trials that name a faulty model of the user's before a solve begins."""

import torch
from torch import Tensor

from torchassim.dynamics.runge_kutta import RungeKutta
from torchassim.dynamics.stability import Jacobian, random_flow
from torchassim.dynamics.tendency import SIGNATURE, Equations, adjoint_of, model_fault, move_to
from torchassim.errors import InputError
from torchassim.fields.biot_savart import velocity_of
from torchassim.fields.grid import SpectralGrid

_TRIAL_SPEED = 0.5
"""The peak of the trial flow, in cells per frame. Set by hand to that of a usual sequence."""
_EXPLOSIVE_RATE, _EXPLOSIVE_SPEED, _E_FOLDINGS = 0.25, 30.0, 16
"""An instability that is faster than this rate per frame is followed for so many e-folding times,
and must saturate under this speed, in cells per frame. All three are heuristics."""
_RITZ_ERROR = 0.01
"""Of the spectral radius. A slower growth cannot be told from none. A heuristic."""
_ANTI_DIFFUSION_RATE, _ANTI_DIFFUSION_RATIO = 0.02, 3.0
"""The shortest waves may not grow faster than this per frame, set by hand, if that is also so many
times the growth of waves twice as long. A negative viscosity gives a ratio of 4."""


def require_tendency(key: str, equations: object) -> None:
    """Refuse what is not an object with a method `tendency`."""
    if isinstance(equations, type):
        name = equations.__qualname__
        raise InputError(f"{key}: {name} is a class. Give an instance of it, such as {name}().")
    if not callable(getattr(equations, "tendency", None)):
        name = getattr(equations, "__qualname__", type(equations).__qualname__)
        raise InputError(f"{key}: {name} is not a model, since it has no method {SIGNATURE}.")


def check_equations(equations: Equations, grid: SpectralGrid, adjoint: bool) -> None:
    """Try the model on a smooth random flow, and raise an `InputError` if it cannot be used."""
    require_tendency("dynamics", equations)
    move_to(equations, grid.device)
    stepper = RungeKutta(equations, grid)
    with torch.no_grad():
        flows = torch.stack([random_flow(grid, slope=4, seed=seed) for seed in (2, 3, 4)])
        flows = _TRIAL_SPEED * max(grid.spacing) * flows
        stepper.rate(flows)  # A batch of three shows a model that mistakes the batch for (u, v).
        stepper.suited_to(flows[:1])
        _refuse_anti_diffusion(equations, stepper.jacobian(0 * flows[:1]))
        _refuse_explosive_growth(equations, flows[:1], grid)
        if adjoint:
            _require_adjoint(stepper, flows[:2])


def _refuse_anti_diffusion(equations: Equations, at_rest: Jacobian) -> None:
    growth, k = at_rest.shell_growth, at_rest.grid.k2.sqrt() / at_rest.grid.k_max
    shortest, longer = (float(growth[(k > 0.8 * top) & (k < top)].mean()) for top in (0.99, 0.5))
    if shortest > _ANTI_DIFFUSION_RATE and shortest > _ANTI_DIFFUSION_RATIO * abs(longer):
        raise model_fault(
            equations,
            f"amplifies the shortest waves most, at a rate of {shortest:.2g} per frame, so no time "
            "step makes it stable. Check the sign of its diffusion.",
        )


def _refuse_explosive_growth(equations: Equations, flow: Tensor, grid: SpectralGrid) -> None:
    """A model passes if it is stable as it is, or with the pressure that removes divergence."""
    whole, incompressible = (RungeKutta(equations, grid, diverges) for diverges in (True, False))
    if _explodes(whole, 0 * flow) or (_explodes(incompressible, flow) and _explodes(whole, flow)):
        raise model_fault(
            equations,
            "makes a flow grow without bound, so no time step makes it stable. "
            "Check its signs, and that its units are pixels and frames.",
        )


def _explodes(stepper: RungeKutta, flow: Tensor) -> bool:
    jacobian, grid = stepper.jacobian(flow), stepper.grid
    rate, state = jacobian.growth_rate, jacobian.states
    if rate < max(_EXPLOSIVE_RATE, _RITZ_ERROR * jacobian.spectral_radius):
        return False
    for _ in range(_E_FOLDINGS):
        state = stepper.suited_to(state).advance(state, 1 / rate)
        if not velocity_of(state, grid).abs().max() < _EXPLOSIVE_SPEED * max(grid.spacing):
            return True
    return False


def _require_adjoint(stepper: RungeKutta, flows: Tensor) -> None:
    equations, grid = stepper.equations, stepper.grid
    velocity = velocity_of(flows, grid)
    gradient = adjoint_of(equations, velocity, velocity.flip(0), grid.spacing)
    if gradient is None and not torch.equal(stepper.rate(flows), stepper.rate(flows.flip(0))):
        cause = "hides its tendency from autograd, and this method needs its adjoint."
        raise model_fault(equations, f"{cause} Compute it with torch, and without detach.")
    if gradient is not None and not gradient.isfinite().all():
        raise model_fault(equations, "has a gradient with NaN or infinite values.")
