import math

import pytest
import torch
from scenes import centres, double_grid, random_state, seeded
from torch.testing import assert_close

from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.grid import fft_size
from torchassim.fields.random import gaussian_field, matern

SHAPES = [(24, 30), (25, 31), (17, 40)]


def wave(grid):
    x, y = centres(grid)
    kx, ky = 2 * math.pi * 3 / grid.size[1], 2 * math.pi * -2 / grid.size[0]
    return kx * x + ky * y + 0.4, kx, ky


def test_fft_sizes_are_even_and_have_small_factors():
    assert [fft_size(n) for n in (1, 7, 13, 97, 106.7, 320, 1057)] == [
        2,
        8,
        16,
        100,
        108,
        320,
        1080,
    ]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradient_of_a_wave_is_exact(shape):
    grid = double_grid(shape)
    phase, kx, ky = wave(grid)
    gradient = grid.to_physical(grid.gradient(grid.to_spectral(phase.sin())))
    assert_close(gradient, torch.stack([kx * phase.cos(), ky * phase.cos()]))


@pytest.mark.parametrize("shape", SHAPES)
def test_power_sums_to_the_mean_square(shape):
    grid = double_grid(shape)
    values = torch.randn(shape, generator=seeded(), dtype=torch.float64)
    assert_close(grid.power(grid.to_spectral(values)).sum(), values.square().mean())


@pytest.mark.parametrize("shape", [(10, 12), (45, 33), (60, 72)])
def test_resampling_gives_the_wave_at_the_new_cell_centres(shape):
    grid, target = double_grid(), double_grid(shape)
    resampled = grid.resample(grid.to_spectral(wave(grid)[0].sin()), target)
    assert_close(target.to_physical(resampled), wave(target)[0].sin())


@pytest.mark.parametrize("part", ["vorticity", "divergence"])
def test_biot_savart_matches_a_shielded_gaussian(part):
    """(2 - r²/s²) exp(-r²/2s²) induces the speed r exp(-r²/2s²), round or outward."""
    grid, width = double_grid((75, 96), (100.0, 120.0)), 6.0
    x, y = centres(grid)
    x, y = x - 57, y - 52
    spread = (x**2 + y**2) / width**2
    source, zero = (2 - spread) * torch.exp(-spread / 2), torch.zeros_like(x)
    fields = [source, zero] if part == "vorticity" else [zero, source]
    direction = torch.stack([-y, x] if part == "vorticity" else [x, y])
    velocity = velocity_of(grid.to_spectral(torch.stack(fields)), grid)
    assert_close(velocity, direction * torch.exp(-spread / 2), atol=1e-9, rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_a_state_survives_the_trip_through_its_velocity(seed):
    grid = double_grid(SHAPES[seed])
    state = random_state(grid, (2, 3), seed, divergent=0.5)
    velocity = velocity_of(state, grid)
    assert_close(state_of(velocity, grid), state)
    assert_close(velocity.mean((-2, -1)), state[..., 0, 0].real)


def test_a_random_field_has_the_matern_covariance():
    """For a slope of 4, the covariance is (1 + r/length) exp(-r/length)."""
    grid, length = double_grid((96, 96), (96.0, 96.0)), 4.0
    variance = matern(grid.k2, length, 4.0, grid.area)
    fields = grid.to_physical(gaussian_field(variance, grid, seeded(), (300,)))
    for lag in (0, 4, 10):
        expected = (1 + lag / length) * math.exp(-lag / length)
        assert float((fields * fields.roll(lag, -1)).mean()) == pytest.approx(expected, abs=0.03)
