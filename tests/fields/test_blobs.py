import math

import pytest
import torch
from scenes import seeded
from torch.testing import assert_close

from torchassim.fields import blobs
from torchassim.motion.vortex_fit.vortex_set import TERMS, Polynomials, VortexSet


def blob(x, y, strength, radius):
    return torch.tensor([[x, y, strength, math.log(radius)]], dtype=torch.float64)


def random_blobs(*shape, seed=0):
    draws = torch.rand(*shape, 4, generator=seeded(seed), dtype=torch.float64)
    return draws * torch.tensor([40, 30, 200, 1.5]) + torch.tensor([0, 0, -100, 1])


def random_points(count):
    return 30 * torch.rand(2, count, generator=seeded(9), dtype=torch.float64)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-5)])
def test_one_vortex_is_lamb_oseen(dtype, tolerance):
    circulation, viscosity, age = 150.0, 0.4, 30.0
    r = torch.logspace(-6, 3, 200, dtype=torch.float64)
    points = torch.stack([0.6 * r, 0.8 * r])
    one = blob(0, 0, circulation, math.sqrt(4 * viscosity * age)).to(dtype)
    swirl = circulation / (2 * math.pi * r) * -torch.expm1(-(r**2) / (4 * viscosity * age))
    found = blobs.vortex_velocity(points.to(dtype), one).double()
    assert_close(found, torch.stack([-0.8 * swirl, 0.6 * swirl]), atol=tolerance, rtol=0)
    peak = blobs.PEAK * circulation / math.sqrt(4 * viscosity * age)
    assert float(swirl.max()) == pytest.approx(peak, rel=2e-3)


def test_a_centre_is_at_rest_and_turns_as_a_solid():
    one, centre = blob(3, 4, 90, 5), torch.tensor([[3.0], [4.0]], dtype=torch.float64)
    assert (blobs.vortex_velocity(centre, one) == 0).all()
    gradient = torch.func.jacrev(blobs.vortex_velocity)(centre, one).squeeze()
    rate = 90 / (2 * math.pi * 25)
    assert_close(gradient, gradient.new_tensor([[0, -rate], [rate, 0]]))
    assert torch.func.jacrev(blobs.vortex_velocity, 1)(centre, one).isfinite().all()


@pytest.mark.parametrize("seed", range(3))
def test_the_density_is_the_curl_of_vortices_and_the_divergence_of_sources(seed):
    some, points = random_blobs(4, seed=seed), random_points(7)
    density, nothing = blobs.density(points, some)[0], torch.zeros(7, dtype=torch.float64)
    for velocity, expected in (
        (blobs.vortex_velocity, (density, nothing)),
        (blobs.source_velocity, (nothing, density)),
    ):
        slopes = torch.func.jacrev(velocity)(points, some).diagonal(dim1=1, dim2=3)
        assert_close((slopes[1, 0] - slopes[0, 1], slopes[0, 0] + slopes[1, 1]), expected)


def test_chunks_are_bounded_and_change_nothing(monkeypatch):
    samples, points = random_blobs(3, 5, 6), random_points(50)
    whole, sizes, kernel = blobs.source_velocity(points, samples), [], blobs._outflow

    def watched(where, some):
        sizes.append(len(some) * some.shape[1] * where.shape[-1])
        return kernel(where, some)

    monkeypatch.setattr(blobs, "_outflow", watched)
    for limit in (100, 1000):
        monkeypatch.setitem(blobs._AT_ONCE, "cpu", limit)
        assert_close(blobs.source_velocity(points, samples), whole)
        assert max(sizes) <= limit
    assert_close(whole[2, 1], blobs.source_velocity(points, samples[2, 1]))


@pytest.mark.parametrize("seed", range(2))
def test_the_jacobian_of_a_vortex_set_is_autograds(seed):
    transport = torch.randn(2, TERMS, generator=seeded(seed), dtype=torch.float64)
    kinds = ("vortex", "source", "vortex")
    vortex_set = VortexSet(
        random_blobs(3, seed=seed), kinds, (0, 1, 2), transport, Polynomials((30, 40))
    )
    points = torch.cat([random_points(6), vortex_set.blobs[:2, :2].T], dim=1)
    expected = torch.func.jacrev(lambda v: vortex_set.with_vector(v).values(points, 3))(
        vortex_set.vector()
    )
    assert_close(vortex_set.jacobian(points, 3), expected.permute(2, 0, 1), atol=1e-6, rtol=1e-6)
    slopes = torch.func.jacrev(vortex_set.velocity)(points[:, :6]).diagonal(dim1=1, dim2=3)
    derived = torch.stack([slopes[1, 0] - slopes[0, 1], slopes[0, 0] + slopes[1, 1]])
    assert_close(vortex_set.curl_and_divergence(points[:, :6]), derived)
