"""The parts of the local solver, against dense linear algebra."""

import math

import pytest
import torch
from scenes import double_grid, random_state, seeded
from torch.testing import assert_close

from torchassim.dynamics.timing import Timing
from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.interpolation import PointSampler
from torchassim.methods.variational.local.coupling import Chain, Realisations
from torchassim.methods.variational.local.inner_loop import Preconditioner, minimise
from torchassim.methods.variational.local.observed import LongPairs, Observed
from torchassim.methods.variational.local.posterior import local_posterior
from torchassim.methods.variational.local.transport import Advection, InPlace, at_frames
from torchassim.observations.brightness import NormalEquations
from torchassim.observations.walls import WallTerm
from torchassim.priors.local import LocalPrior

GRID, TIMING = double_grid((12, 16), (36.0, 44.0)), Timing((1.0, 1.5, 1.0, 0.5))
FLOW = velocity_of(random_state(GRID, batch=(4,), divergent=0.5), GRID) + 2


def noise(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def coupling_of(name):
    if name == "pairs":
        return Realisations(4)
    return Chain(Advection(FLOW, GRID, TIMING) if name == "advection" else InPlace(), TIMING)


def isotropic(states, precision, grid=GRID, parts=2):
    fluid = torch.ones(grid.shape, dtype=torch.float64)
    prior = LocalPrior.matching(fluid.new_ones(parts), 0.3, 5.0, states, grid, fluid)
    return LocalPrior(grid, precision * prior.precision / prior.precision.max(), fluid, 1.0)


def learnt(term, parts=2):
    """Return a prior that differs from place to place, and in each direction."""
    freedom = torch.full((len(term), parts, 3, 4), 0.02, dtype=torch.float64)
    return isotropic(len(term), 1.0, parts=parts).updated(term, freedom, 1e9)


def equations(count, seed, grid=GRID):
    root = noise(count, 2, 2, *grid.shape, seed=seed)
    matrix = torch.einsum("tikyx,tjkyx->tijyx", root, root) + torch.eye(2)[..., None, None]
    curvature = 30 * matrix.flatten(1, 2)[:, [0, 1, 3]]
    reference, gradient = noise(2, count, 2, *grid.shape, seed=seed + 1)
    ones = torch.ones_like(curvature[:, 0])
    return NormalEquations(reference, gradient, curvature, ones, ones)


def observations():
    share = torch.tensor([0.6, 0.4, 1 / 3]).double()[:, None, None, None]
    long = LongPairs(equations(3, seed=5), Advection(FLOW, GRID, TIMING), share)
    precision = 50 * torch.eye(2).double()[..., None].expand(2, 2, 9)
    wall = WallTerm(PointSampler(5 + 2 * noise(2, 9), GRID.shape), precision)
    return Observed(equations(4, seed=3), long, [wall]).total


def assert_symmetric_and_positive(operator, shape=FLOW.shape):
    a, b = noise(*shape, seed=7), noise(*shape, seed=8)
    assert_close((operator(a) * b).sum(), (a * operator(b)).sum())
    assert (operator(a) * a).sum() > 0


@pytest.mark.parametrize("name", ["pairs", "persistence", "advection"])
def test_a_coupling_passes_the_adjoint_test(name):
    coupling = coupling_of(name)
    terms = coupling.terms(FLOW)
    duals = [noise(*term.shape, seed=n) for n, term in enumerate(terms)]
    forward = sum((term * dual).sum() for term, dual in zip(terms, duals, strict=True))
    assert_close(forward, (FLOW * coupling.adjoint(duals)).sum())


@pytest.mark.parametrize("parts", [1, 2])
def test_the_prior_and_the_preconditioner_are_symmetric_and_positive(parts):
    coupling = coupling_of("advection")
    priors = [learnt(term, parts) for term in coupling.terms(FLOW)]
    assert_symmetric_and_positive(priors[0].gradient)
    precondition = Preconditioner(observations().diagonal(), priors, coupling)
    assert_symmetric_and_positive(precondition)
    divergence = (state_of(precondition(FLOW), GRID)[:, 1] * (GRID.k2 > 0)).abs().max()
    assert (divergence < 1e-12) == (parts == 1)


def test_the_observations_have_a_symmetric_hessian_that_is_the_slope_of_their_gradient():
    observed, change = observations(), noise(*FLOW.shape)

    def hessian(velocity):
        return observed.add_curvature(velocity, torch.zeros_like(velocity))

    assert_symmetric_and_positive(hessian)
    assert_close(observed.slope(FLOW + change) - observed.slope(FLOW), hessian(change))


@pytest.mark.parametrize("name", ["pairs", "advection"])
def test_the_inner_loop_leaves_no_gradient_in_the_waves_that_the_grid_holds(name):
    coupling, observed = coupling_of(name), observations()
    priors = [learnt(term) for term in coupling.terms(FLOW)]

    def gradient(velocity):
        terms = zip(priors, coupling.terms(velocity), strict=True)
        whole = observed.slope(velocity) + coupling.adjoint([p.gradient(t) for p, t in terms])
        return (GRID.to_spectral(whole) * (GRID.k2 < priors[0].k_max ** 2)).abs().max()

    assert gradient(minimise(FLOW, observed, priors, coupling, 150)) < 1e-5 * gradient(FLOW)


def test_the_posterior_of_a_wave_is_that_of_the_dense_matrix():
    data, long, own, links = (noise(n, seed=seed).exp() for seed, n in enumerate((4, 3, 4, 3)))
    found = Chain(InPlace(), TIMING).posterior([data, long], [own, links])
    identity, links = torch.eye(4).double(), links / torch.tensor(TIMING.spans)
    change, mean = identity.diff(dim=0), (identity[1:] + identity[:-1]) / 2
    prior = own.diag() + change.T @ links.diag() @ change
    covariance = (prior + data.diag() + mean.T @ long.diag() @ mean).inverse()
    assert_close(found.variance, covariance.diag())
    assert_close(sum(part.sum() for part in found.freedom), 4 - (covariance @ prior).trace())


def test_the_local_posterior_of_even_data_is_the_sum_over_the_modes():
    grid = double_grid((64, 64), (192.0, 192.0))
    prior, cell = isotropic(1, 3e3, grid), math.prod(grid.spacing)
    curvature = torch.tensor([1.0, 0, 1]).double()[None, :, None, None].expand(1, 3, 64, 64)
    found = local_posterior([2 * cell * curvature], [prior], Realisations(1), (8, 8))
    waves = grid.multiplicity * (grid.k2 < prior.k_max**2) / grid.area
    exact = (waves / (2 + 3e3 * prior.symbols(grid.k).square().sum(0))).sum()
    assert_close(found.variance, exact.expand(1, 2, 8, 8), rtol=0.05, atol=0)
    assert_close(found.freedom[0], 2 * exact.expand(1, 2, 8, 8), rtol=0.05, atol=0)


def test_advection_carries_a_divergence_along_and_leaves_no_model_error():
    grid, timing = double_grid((48, 48), (96.0, 96.0)), Timing.even(3)
    state, stream = random_state(grid, speed=0.01, divergent=1.0), torch.tensor([3.0, -1.0])

    def at(times):
        phases = [torch.exp(-1j * t * (stream[:, None, None] * grid.k).sum(0)) for t in times]
        return velocity_of(state * torch.stack(phases)[:, None], grid) + stream[:, None, None]

    velocity, exact = at([0.5, 1.5, 2.5]), at([0, 1, 2, 3])
    model = Advection(velocity, grid, timing)
    carried, fixed = (Chain(each, timing).terms(velocity)[1] for each in (model, InPlace()))
    assert carried.norm() < 0.1 * fixed.norm()
    assert (at_frames(model, velocity, timing) - exact).norm() < 0.1 * fixed.norm()


def test_the_prior_learns_that_an_oblique_layer_is_sharp_only_across_itself():
    grid = double_grid((48, 48), (96.0, 96.0))
    axis = torch.arange(48).double() * 2 * math.pi / 48
    profile = torch.tanh(4 * torch.sin(axis + axis[:, None]))
    freedom = torch.full((1, 2, 12, 12), 0.02, dtype=torch.float64)
    prior = isotropic(1, 1.0, grid)
    for _ in range(3):
        prior = prior.updated(torch.stack([profile, -profile])[None], freedom, 1e12)
    across, along = prior.of_waves(torch.tensor([[0.2, 0.2], [0.2, -0.2]]).double(), (24, 24))[0, 0]
    assert along[12, 11] > 20 * across[12, 11]
    assert across[12, 5] > 3 * across[12, 11]
