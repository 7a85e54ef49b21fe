import math

import pytest
import torch
from scenes import centres, double_grid, seeded
from torch.testing import assert_close

from torchassim.fields.stencils import (
    hessian_symbols,
    hessians,
    hessians_adjoint,
    screened,
    wrapped,
)


def noise(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


@pytest.mark.parametrize("parts", [1, 2])
def test_the_hessians_pass_the_adjoint_test(parts):
    spacing, velocity, entries = (2.5, 3.0), noise(3, 2, 10, 14), noise(3, 3, parts, 10, 14, seed=1)
    forward = torch.stack(hessians(wrapped(velocity, 1, 2), spacing, parts))
    back = hessians_adjoint([wrapped(entry, 2, 1) for entry in entries], spacing)
    assert_close((forward * entries).sum(), (back * velocity).sum())


def test_the_screening_is_its_own_adjoint_and_scales_a_wave_by_its_symbol():
    a, b = noise(2, 10, 14), noise(2, 10, 14, seed=1)
    assert_close((screened(a, 4, (2, 3)) * b).sum(), (a * screened(b, 4, (2, 3))).sum())
    grid = double_grid((96, 120))
    wave = torch.sin(2 * math.pi * centres(grid)[0] / 72)[None]
    expected = (1 + (4 * 2 * math.pi / 72) ** 2) * wave
    assert_close(screened(wave, 4, grid.spacing), expected, atol=1e-4, rtol=0)


def test_the_hessians_of_a_wave_converge_at_second_order_and_match_their_symbols():
    k = 2 * math.pi * torch.tensor([2 / 72, 1 / 60], dtype=torch.float64)
    exact = k.norm() * torch.stack([k[0] ** 2, math.sqrt(2) * k[0] * k[1], k[1] ** 2])
    errors = []
    for shape in ((24, 30), (48, 60)):
        grid = double_grid(shape)
        x, y = centres(grid)
        along_crests = torch.stack([-k[1], k[0]]) / k.norm()
        velocity = along_crests[:, None, None] * torch.sin(k[0] * x + k[1] * y)
        entries = torch.stack(hessians(wrapped(velocity[None], 1, 2), grid.spacing, parts=2))
        sizes = (2 * entries.square().mean((1, 3, 4))).sqrt()
        assert_close(sizes.norm(dim=1), hessian_symbols(k, grid.spacing))
        errors.append(float((sizes - exact[:, None] * torch.tensor([1, 0])).norm()))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)
