import math

import numpy as np
import pytest
import torch
from scenes import double_grid, drifting, random_state, seeded
from torch.testing import assert_close

import torchassim
from torchassim import FourDVar, InputError
from torchassim.dynamics.models import PersistenceModel
from torchassim.dynamics.timing import Timing
from torchassim.dynamics.trajectory import Trajectory
from torchassim.experiments.simulation import Simulation
from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.methods.base import UNKNOWN_STD
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.uncertainty.aperture_error import lost_part
from torchassim.methods.variational.uncertainty.laplace import chain_variances, local_variance
from torchassim.methods.variational.weak.inner_loop import Analysis, Hyperparameters
from torchassim.observations.brightness import NormalEquations
from torchassim.priors.matern import Matern, Spectra

SPECTRA = Spectra(*(Matern(rms, 6.0, 3.0) for rms in (1.0, 0.3, 0.2, 0.1)))


def walk_precision(spans):
    steps = np.diff(np.eye(len(spans) + 1), axis=0)
    return steps.T @ (steps / np.array(spans)[:, None])


def dense_posterior(grid, precision, timing):
    """Return the covariance of all velocities (time, 2, y, x), and the precision of the prior."""
    size = 2 * math.prod(grid.shape)
    basis = state_of(torch.eye(size, dtype=torch.float64).reshape(size, 2, *grid.shape), grid)
    per_velocity = math.prod(grid.shape) / torch.where(grid.k2 > 0, grid.k2, 1)
    flow, error = (
        velocity_of(basis * part.variance * per_velocity, grid).reshape(size, size).numpy()
        for part in SPECTRA.gaussians(grid)
    )
    values, vectors = np.linalg.eigh(flow)
    modes, times = vectors[:, values > 1e-6], np.eye(timing.chain)
    flow, error = (np.linalg.inv(modes.T @ part @ modes) for part in (flow, error))
    modes, prior = np.kron(times, modes), np.kron(times, flow) / timing.chain
    data = modes.T * precision[:, None].expand(-1, 2, -1, -1).flatten().numpy() @ modes
    hessian = data + prior + np.kron(walk_precision(timing.spans), error)
    return modes @ np.linalg.inv(hessian) @ modes.T, modes @ prior @ modes.T


def isotropic(precision):
    return torch.stack([precision, 0 * precision, precision], dim=1)


def local_and_exact(grid, precision, timing):
    local, _ = local_variance(isotropic(precision), *SPECTRA.gaussians(grid), timing)
    exact = np.diag(dense_posterior(grid, precision, timing)[0]).reshape(local.shape)
    return local.sum(1).sqrt().numpy(), np.sqrt(exact.sum(1))


@pytest.mark.parametrize("seed", range(5))
def test_a_chain_has_the_variance_of_its_inverse_hessian(seed):
    random = np.random.default_rng(seed)
    spans = random.uniform(0.2, 3, 1 + seed)
    precision = 10 ** random.uniform(-3, 3, 2 + seed)
    exact = np.linalg.inv(np.diag(precision) + walk_precision(spans) / 0.3)
    found = chain_variances(torch.tensor(precision), 1 / (0.3 * torch.tensor(spans)))[0]
    assert found.numpy() == pytest.approx(np.diag(exact))


def test_with_uniform_data_the_local_posterior_is_the_exact_one():
    grid = double_grid((12, 14), (36.0, 42.0))
    precision = torch.tensor([30.0, 0, 5]).double()[:, None, None].expand(-1, *grid.shape)
    local, exact = local_and_exact(grid, precision, Timing((1.0, 2.0, 0.5)))
    assert local == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("strength", [30, 1000])
def test_in_a_gap_it_is_near_the_exact_one(strength):
    grid = double_grid((20, 20), (60.0, 60.0))
    precision = torch.full((2, *grid.shape), strength).double()
    precision[:, 5:14, 5:14] = 0
    local, exact = local_and_exact(grid, precision, Timing.even(2))
    assert exact[0, 9, 9] > 3 * exact[0, 0, 0]
    assert local[0, 9, 9] == pytest.approx(exact[0, 9, 9], rel=0.3)
    assert local[0, 0, 0] == pytest.approx(exact[0, 0, 0], rel=0.1)


def test_the_lost_part_is_what_the_exact_estimator_misses():
    grid, timing = double_grid((8, 10), (24.0, 30.0)), Timing.even(3)
    precision = 20 * torch.rand(3, *grid.shape, generator=seeded(), dtype=torch.float64)
    states, change = (random_state(grid, (3,), seed, divergent=0.3) for seed in (1, 2))
    velocity, seen = velocity_of(states, grid), torch.ones_like(precision)
    data = NormalEquations(velocity, 0 * velocity, isotropic(precision), precision / 9, seen)
    hyperparameters = Hyperparameters(SPECTRA, PersistenceModel(), diverges=True)
    analysis = Analysis(hyperparameters, Trajectory(states, grid), states[:-1], {}, LBFGS(), timing)
    covariance, prior = dense_posterior(grid, precision, timing)
    exact = covariance @ prior @ velocity_of(change, grid).flatten().numpy()
    found = velocity_of(lost_part(analysis, data, change), grid).flatten().numpy()
    assert np.linalg.norm(found - exact) < 1e-3 * np.linalg.norm(exact)


def test_on_particles_they_hold_the_truth_and_grow_in_a_gap():
    filmed = Simulation(height=96, width=96, frames=5, noise=6).run(seeded(4))
    filmed.images[:, 30:60, 30:60] = torch.nan
    flow = torchassim.assimilate(filmed.images)
    error, std = (
        part[..., 8:-8, 8:-8] for part in (flow.velocity - filmed.velocity, flow.velocity_std)
    )
    assert 0.9 < (error.abs() < 2 * std).float().mean() < 0.98
    assert flow.u_std[:, 40:50, 40:50].min() > 2 * flow.u_std.median()


def test_on_dye_they_hold_the_truth_and_are_widest_along_the_contours():
    filmed = Simulation(tracer="dye", height=176, width=176, frames=6, noise=2).run(seeded(4))
    flow = torchassim.assimilate(filmed.images, FourDVar(outer_loops=8))
    assert (
        0.85
        < ((flow.velocity - filmed.velocity).abs() < 2 * flow.velocity_std).float().mean()
        < 0.99
    )
    down, across = (slope.abs() for slope in torch.gradient(filmed.images, dim=(1, 2)))
    ratio = flow.u_std / flow.v_std
    assert ratio[down > across + 4].median() > 1.2 > 0.83 > ratio[across > down + 4].median()


def test_they_can_be_turned_off_and_leave_the_flow_alone():
    images = drifting(1, 0.5, frames=2, noise=3)
    on, off = (torchassim.assimilate(images, FourDVar(error_bars=b)) for b in (True, False))
    assert off.velocity_std is None
    assert (on.velocity_std > 0).all()
    assert_close(on.velocity, off.velocity, atol=0, rtol=0)
    with pytest.raises(InputError, match=r"method\.error_bars="):
        FourDVar(error_bars="no")


@pytest.mark.parametrize("noise", [0, 1])
def test_frames_that_show_no_motion_give_the_widest_bars(noise):
    images = np.random.default_rng(0).normal(0, noise, (2, 48, 48))
    flow = torchassim.assimilate(images, FourDVar(outer_loops=3))
    assert (flow.velocity_std == UNKNOWN_STD).all()
