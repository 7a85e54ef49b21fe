import math
from functools import partial

import numpy as np
import pytest
import torch
from scenes import double_grid, random_state, seeded
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from torchassim.dynamics.base import Persistence
from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.dynamics.timing import Timing
from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.weak.cost import Control, WeakConstraintCost
from torchassim.observations.alignment import FramePairs
from torchassim.observations.brightness import ImageNoiseModel, NormalEquations, linearise
from torchassim.priors.matern import Matern, Spectra
from torchassim.priors.spectral import SpectralPrior

GRID, TIMES = double_grid((8, 10), (24.0, 30.0)), 4
SPECTRA = Spectra(*(Matern(rms, 4.0, 3.0) for rms in (1.0, 0.3, 0.2, 0.1)))


def observed(velocity, precision):
    """The data term of direct measurements, with a precision (time, y, x) for each cell."""
    curvature = torch.stack([precision, 0 * precision, precision], dim=1)
    cell = GRID.spacing[0] * GRID.spacing[1]
    return NormalEquations(velocity, 0 * velocity, curvature, precision / cell, 1 + 0 * precision)


def control_for(data, dynamics, reference, grid=GRID, timing=None, **options):
    background, model_error = SPECTRA.gaussians(grid)
    timing = timing or Timing.even(len(reference))
    cost = WeakConstraintCost(data, SpectralPrior(), background, dynamics, model_error, timing)
    return Control(cost, reference, data.mean_information(), **options)


def measurements(patchy):
    generator = seeded()
    velocity = torch.randn(TIMES, 2, *GRID.shape, generator=generator, dtype=torch.float64)
    precision = torch.rand(TIMES, *GRID.shape, generator=generator, dtype=torch.float64)
    return velocity, 40 * precision * (precision > 0.3) if patchy else 20 + 0 * precision


class Fading:
    def advance(self, state, duration):
        return state * torch.exp(-duration * (0.1 * GRID.k2 + 0.7j * GRID.k[0]))


def as_matrix(operator):
    """Return the matrix, on velocities, of an operator on states."""
    size = 2 * math.prod(GRID.shape)
    basis = state_of(torch.eye(size, dtype=torch.float64).reshape(size, 2, *GRID.shape), GRID)
    return velocity_of(operator(basis), GRID).reshape(size, size).T.numpy()


def covariance(gaussian):
    """Return the covariance of the velocity. A white field has a variance of 1/cells per mode."""
    per_velocity = gaussian.variance / torch.where(GRID.k2 > 0, GRID.k2, 1)
    return as_matrix(lambda state: state * per_velocity * math.prod(GRID.shape))


def kalman_smoother(spans, background, error, velocity, precision):
    """Rauch-Tung-Striebel. The prior on later states enters as a measurement of zero."""
    variances, vectors = np.linalg.eigh(background)
    basis = vectors[:, variances > 1e-6]
    steps = [as_matrix(partial(Fading().advance, duration=span)) for span in spans]
    background, error, *models = (basis.T @ part @ basis for part in (background, error, *steps))
    mean, spread = np.zeros(len(error)), TIMES * background
    forecasts, analyses = [], []
    for time in range(TIMES):
        if time:
            model = models[time - 1]
            mean, spread = model @ mean, model @ spread @ model.T + spans[time - 1] * error
        forecasts.append((mean, spread))
        weighted = basis.T * precision[time].expand(2, -1, -1).flatten().numpy()
        gained = weighted @ basis + (time > 0) * np.linalg.inv(TIMES * background)
        spread = np.linalg.inv(np.linalg.inv(spread) + gained)
        mean = mean + spread @ (weighted @ velocity[time].flatten().numpy() - gained @ mean)
        analyses.append((mean, spread))
    smoothed = [mean]
    backwards = zip(analyses[-2::-1], forecasts[:0:-1], models[::-1], strict=True)
    for (mean, spread), (ahead, wider), model in backwards:
        smoothed.insert(0, mean + spread @ model.T @ np.linalg.solve(wider, smoothed[0] - ahead))
    return torch.tensor(np.array(smoothed) @ basis.T).reshape(velocity.shape)


@pytest.mark.parametrize(
    ("intervals", "spans"), [((1, 1, 1, 1), (1, 1, 1)), ((1, 3, 1, 0.4), (2, 2, 0.7))]
)
def test_a_linear_gaussian_problem_gives_the_kalman_smoother(intervals, spans):
    velocity, precision = measurements(patchy=True)
    data, rest = observed(velocity, precision), 0 * state_of(velocity, GRID)
    control = control_for(data, Fading(), rest, timing=Timing(intervals))
    states, _ = control.trajectory(LBFGS().minimise(control.cost, control.origin(), 200))
    expected = kalman_smoother(
        spans, *map(covariance, SPECTRA.gaussians(GRID)), velocity, precision
    )
    assert expected.std() > 0.1
    assert_close(velocity_of(states, GRID), expected, atol=1e-5, rtol=0)


def test_the_control_solves_a_homogeneous_problem_in_one_step():
    velocity, precision = measurements(patchy=False)
    control = control_for(
        observed(velocity, precision), Persistence(), 0 * state_of(velocity, GRID)
    )
    one, many = (LBFGS().minimise(control.cost, control.origin(), steps) for steps in (1, 50))
    assert_close(one, many, atol=1e-6, rtol=0)


@pytest.mark.parametrize("sequential_rollout", [False, True])
def test_the_gradient_of_the_whole_cost_passes_the_taylor_test(sequential_rollout):
    reference = random_state(GRID, (TIMES,), divergent=0.3)
    dynamics = NavierStokes(GRID, 0.1, max_step=0.5)
    control = control_for(
        observed(*measurements(patchy=True)),
        dynamics,
        reference,
        sequential_rollout=sequential_rollout,
    )
    origin = control.origin().requires_grad_()
    direction = torch.randn(origin.shape, generator=seeded(1), dtype=torch.float64)
    value = control.cost(origin)
    slope = (torch.autograd.grad(value, origin)[0] * direction).sum()
    large, small = (abs(control.cost(h * direction) - value - h * slope) for h in (1e-3, 1e-4))
    assert math.log10(large.detach() / small.detach()) == pytest.approx(2, abs=0.02)


def test_the_minimiser_backs_off_from_a_cost_that_is_not_finite():
    def barrier(x):
        return (50 * x - x.log()).sum()

    best = LBFGS().minimise(barrier, torch.ones(3, dtype=torch.float64), 60)
    assert best.tolist() == pytest.approx([0.02] * 3, rel=1e-4)


def test_an_outer_loop_stays_on_its_device_and_never_reads_a_value():
    """On `meta`, mixing in a CPU tensor raises, and so does a hidden `.item()`."""
    images = torch.empty(4, 30, 34, device="meta")
    canvas = Canvas.around(images, 7)
    pairs, grid = FramePairs(images, canvas, scale=2), canvas.pixels.with_spacing(4)
    states = grid.to_spectral(images.new_empty(3, 2, *grid.shape))
    aligned = pairs.align(velocity_of(states, grid, pairs.grid), slice(0, 3))
    data = linearise(
        aligned, ImageNoiseModel(1, 8, 0.1, 0), pairs.grid, velocity_of(states, grid), grid
    )
    control = control_for(data, NavierStokes(grid, 0.1, max_step=0.5), states, grid)
    origin = control.origin().requires_grad_()
    assert torch.autograd.grad(control.cost(origin), origin)[0].is_meta


@pytest.mark.parametrize(("diverges", "sequential_rollout"), [(False, False), (True, True)])
def test_the_whole_inner_loop_never_waits_for_the_device(diverges, sequential_rollout):
    """A fake tensor has no value, so `.item()` or a branch on one raises."""
    with FakeTensorMode():
        grid = SpectralGrid((12, 16), (37.0 + diverges, 51.0), torch.device("cpu"))
        velocity, seen = torch.empty(3, 2, *grid.shape), torch.empty(3, *grid.shape)
        data = NormalEquations(velocity, velocity, torch.empty(3, 3, *grid.shape), seen, seen)
        dynamics = NavierStokes(grid, 0.1, max_step=1.0, diverges=diverges)
        control = control_for(
            data,
            dynamics,
            state_of(velocity, grid),
            grid,
            sequential_rollout=sequential_rollout,
            diverges=diverges,
        )
        best = LBFGS().minimise(control.cost, control.origin(), 1)
        with pytest.raises(RuntimeError):
            bool(best.sum() > 0)
    assert best.shape == control.origin().shape


def test_the_minimiser_solves_a_quadratic_in_few_steps():
    """Steepest descent would need 200. The memory wraps round on the way."""
    curvature = torch.tensor([0.3, 1.0, 4.0, 9.0], dtype=torch.float64).repeat(5)
    target = torch.randn(20, generator=seeded(), dtype=torch.float64)
    best = LBFGS(memory=6).minimise(lambda x: curvature @ (x - target) ** 2, 0 * target, 25)
    assert_close(best, target, atol=1e-6, rtol=0)
