import math

import pytest
import torch
from scenes import double_grid, seeded

from torchassim.observations.measurement import CurlMeasurement, ImageMeasurement

GRID = double_grid((32, 40), (32.0, 40.0))


def white(*shape, seed):
    return torch.randn(*shape, *GRID.shape, generator=seeded(seed), dtype=torch.float64)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["images", "slk"])
def test_the_adjoint_is_the_transpose(kind, seed):
    velocity = white(2, seed=seed)
    measurement = (
        ImageMeasurement(GRID, velocity, velocity, white(2, 2, seed=seed + 10))
        if kind == "images"
        else CurlMeasurement(GRID, velocity, velocity, white(seed=seed + 10).square(), window=2)
    )
    values = white(len(measurement.innovation), seed=seed + 20)
    assert float((measurement.observe(velocity) * values).sum()) == pytest.approx(
        float((velocity * measurement.adjoint(values)).sum()), rel=1e-9
    )


def test_the_noise_of_lucas_kanade_is_correlated_and_scaled_by_its_uncertainty():
    """Noise that is σ(x) times a field with the stated correlation must come out white."""
    window, sigma = 1.5, white(seed=0).exp()
    y, x = (torch.fft.fftfreq(side, 1 / side, dtype=torch.float64) for side in GRID.shape)
    r2 = y[:, None] ** 2 + x**2
    correlation = 0.9 * torch.exp(-r2 / (2 * window) ** 2) + 0.1 * (r2 == 0)
    field = torch.fft.ifft2(torch.fft.fft2(correlation).real.sqrt() * torch.fft.fft2(white(seed=1)))
    measurement = CurlMeasurement(GRID, sigma, sigma, sigma**-2, window)
    left = measurement._whitened(sigma * field.real) - white(seed=1)
    assert math.sqrt(left.square().mean()) < 1e-6
