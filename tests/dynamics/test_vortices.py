import math

import pytest
import torch
from scenes import seeded
from torch.testing import assert_close

from torchassim.dynamics.vortices import VortexDynamics, unstable_directions

ALONE = VortexDynamics(torch.zeros_like)


def pair(first, second, gap=20.0):
    return torch.tensor([[-gap / 2, 0, first, 0], [gap / 2, 0, second, 0]], dtype=torch.float64)


def run(blobs, duration, steps, dynamics=ALONE):
    return dynamics.simulate(blobs[None], 0 * blobs, duration, steps, seeded())[-1, 0]


def test_a_like_pair_orbits_at_the_rate_of_point_vortices_with_an_error_of_first_order():
    angle = 200 / (math.pi * 20**2) * 5
    exact = 10 * torch.tensor([math.cos(angle), math.sin(angle)])
    errors = [float((run(pair(200, 200), 5, n)[1, :2] - exact).norm()) for n in (100, 200)]
    assert errors[1] < 0.03
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.03)


def test_an_opposite_pair_translates_and_the_transport_adds_to_it():
    carried = VortexDynamics(lambda points: 0 * points + points.new_tensor([[0.5], [0.0]]))
    moved = run(pair(200, -200), 5, 3, carried) - pair(200, -200)
    assert_close(moved, moved.new_tensor([2.5, 5 * 200 / (2 * math.pi * 20), 0, 0]).expand(2, 4))


@pytest.mark.parametrize("steps", [1, 7])
def test_the_random_walk_spreads_as_two_nu_t(steps):
    viscosity, duration = 0.3, 4.0
    noise = math.sqrt(2 * viscosity) * torch.tensor([[1.0, 1, 0, 0]])
    start = torch.tensor([[5.0, 6, 100, 1]]).expand(20_000, 1, 4)
    end = ALONE.simulate(start, noise, duration, steps, seeded())[-1, :, 0]
    assert_close(end.T.cov()[:2, :2], 2 * viscosity * duration * torch.eye(2), atol=0.07, rtol=0)
    assert_close(end.mean(0), start[0, 0], atol=1e-3, rtol=0)


def test_the_resolvent_is_the_response_to_a_small_move():
    blobs = pair(300, 120, gap=8)
    move = 1e-6 * torch.randn(2, 2, generator=seeded(), dtype=torch.float64)
    response = run(blobs + torch.nn.functional.pad(move, (0, 2)), 1, 10) - run(blobs, 1, 10)
    expected = ALONE.resolvent(blobs, 0.1, 10) @ move.flatten()
    assert_close(response[:, :2].flatten(), expected, atol=1e-11, rtol=1e-4)


def test_the_reduced_model_samples_only_the_direction_that_a_strain_stretches():
    strain = VortexDynamics(lambda points: points * points.new_tensor([[-0.2], [0.2]]))
    blobs, noise = torch.tensor([[1.0, 2, 50, 1]]), torch.tensor([[1.0, 1, 0, 0]])
    direction = unstable_directions(strain.resolvent(blobs, 0.1, 10), 1)
    assert_close(direction.abs(), torch.tensor([[0.0], [1.0]]))
    full, reduced = (
        strain.simulate(blobs.expand(500, 1, 4), noise, 1, 10, seeded(), directions)[-1, :, 0]
        for directions in (None, 1)
    )
    assert_close(reduced[:, 1], full[:, 1])
    assert_close(reduced[:, 0], torch.full((500,), 0.98**10))
    assert_close(strain.stable_part(blobs, 1, 10, 1), torch.tensor([1.0, 0, 0, 0]).diag())
