import math

import pytest
import torch
from scenes import seeded
from torch.testing import assert_close

from torchassim.fields.interpolation import PointSampler, Shift
from torchassim.fields.local_mean import positive_blur


def noise(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def wave(x, y, side):
    return torch.sin(2 * math.pi * (x + 2 * y) / side)


def cells(side):
    axis = torch.arange(side, dtype=torch.float64)
    return torch.stack(torch.meshgrid(axis, axis, indexing="xy"))


@pytest.mark.parametrize("reach", [0.3, 2, 9])
def test_a_shift_passes_the_adjoint_test_even_round_the_box(reach):
    shift = Shift(reach * noise(3, 2, 8, 10))
    a, b = noise(3, 2, 8, 10, seed=1), noise(3, 2, 8, 10, seed=2)
    assert_close((shift(a) * b).sum(), (a * shift.adjoint(b)).sum())


def test_sampling_at_points_passes_the_adjoint_test():
    at = PointSampler(12 * noise(2, 17), (8, 10))
    fields, values = noise(3, 2, 8, 10, seed=1), noise(3, 2, 17, seed=2)
    assert_close((at(fields) * values).sum(), (fields * at.adjoint(values)).sum())


def test_both_converge_at_fourth_order():
    errors = []
    for side in (32, 64):
        here, displacement = cells(side), torch.tensor([1.3, -2.6]).double()[:, None, None]
        field, exact = wave(*here, side), wave(*(here + displacement), side)
        shifted = Shift(displacement.expand(1, 2, side, side))(field[None, None])[0, 0]
        sampled = PointSampler((here + displacement).flatten(1), (side, side))(field)
        errors.append(
            torch.stack([shifted - exact, sampled.view_as(exact) - exact]).abs().amax((1, 2))
        )
    assert (errors[0] / errors[1]).tolist() == pytest.approx([16, 16], rel=0.1)


def test_a_shift_follows_a_displacement_that_varies():
    here = cells(64)
    displacement = 1.5 * torch.stack([wave(here[1], 0, 64), wave(here[0], 0, 64)])
    shifted = Shift(displacement[None])(wave(*here, 64)[None, None])[0, 0]
    assert (shifted - wave(*(here + displacement), 64))[4:-4, 4:-4].abs().max() < 0.01


def test_a_blur_keeps_the_sum_and_never_rings():
    spike = torch.full((20, 24), 1e-9)
    spike[3, 22] = 1e3
    blurred = positive_blur(spike, 0.85)
    assert float(blurred.sum()) == pytest.approx(1e3)
    assert blurred.min() > 0.99e-9
    assert blurred[3, 0] == pytest.approx(float(blurred[3, 20]))
