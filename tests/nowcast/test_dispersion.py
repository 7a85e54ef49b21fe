"""Patterns that travel through the fluid, whose exact future is known."""

from itertools import islice

import pytest
import torch
from scenes import seeded, uniform

from torchassim.dynamics.models import candidate_models
from torchassim.fields.grid import SpectralGrid
from torchassim.nowcast.dispersion import Dispersion
from torchassim.nowcast.extrapolation import Candidates
from torchassim.nowcast.forecast import Forecast
from torchassim.nowcast.growth import material_rates, steady_growth
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity

GRID, SIDE = SpectralGrid((192, 192), (192, 192)), 128
WIND = 2.0, 0.0
INNER = slice(32, -8), slice(32, -8)


def texture(shortest, longest, velocity, time, seed):
    """Return random waves of unit variance, between two wavelengths, that travel together."""
    wavelength = 2 * torch.pi / GRID.k2.sqrt()
    noise_hat = GRID.to_spectral(torch.randn(GRID.shape, generator=seeded(seed)))
    turn = torch.exp(-1j * time * (uniform(*velocity) * GRID.k).sum(0))
    waves = GRID.to_physical(noise_hat * turn * (shortest < wavelength) * (wavelength < longest))
    return (waves / waves.std())[:SIDE, :SIDE]


def rain(time, band_velocity):
    """Small cells go with the wind, and the bands have their own velocity."""
    return 0.3 * texture(5, 8, WIND, time, 0) + texture(20, 80, band_velocity, time, 1)


def in_the_wind(images, step=1):
    wind = uniform(*WIND).expand(-1, SIDE, SIDE)
    return [FrameWithVelocity(step * index, image, wind) for index, image in enumerate(images)]


@pytest.mark.parametrize(("step", "band_velocity"), [(1, (2.5, 1.0)), (2, (1.5, -0.5))])
def test_bands_that_travel_through_their_cells_go_on_and_stay_sharp(step, band_velocity):
    images = torch.stack([rain(step * index, band_velocity) for index in range(5)])
    images[:, :12, :40] = torch.nan
    fluid = torch.ones(SIDE, SIDE, dtype=torch.bool)
    models = Candidates(candidate_models("persistence"))
    forecast = Forecast(in_the_wind(images, step), fluid, step, models)
    *_, last = islice(forecast.steps(None, seeded()), 6 // step)
    exact = rain(4 * step + 6, band_velocity)[INNER]
    with_the_wind = images[-1].roll(12, -1)[INNER]
    assert (last.image[INNER] - exact).std() < 0.2 * (with_the_wind - exact).std()
    assert abs(last.image[INNER].diff().std() / exact.diff().std() - 1) < 0.03
    assert torch.equal(last.velocity, uniform(*WIND).expand(-1, SIDE, SIDE))


@pytest.mark.parametrize(
    "images",
    [
        lambda: [rain(time, WIND) + 0.1 * texture(2, 200, WIND, 0, 2 + time) for time in range(7)],
        lambda: [rain(time, (2, 1)).roll(-2 * max(time - 3, 0), 0) for time in range(7)],
        lambda: [rain(time, (2, 1)) for time in range(2)],
        lambda: torch.zeros(4, SIDE, SIDE),
    ],
    ids=["passive and noisy", "turning back", "seen once", "blank"],
)
def test_what_has_not_lasted_is_not_carried_on(images):
    known = in_the_wind(images())
    moved = Dispersion(known, material_rates(known)).advance(known[-1].image, 6)
    assert (moved - known[-1].image).std() < 0.03


def test_a_source_that_has_died_does_not_go_on():
    steady, dead = (texture(30, 80, WIND, 0, seed) for seed in range(2))
    found = steady_growth(torch.stack([steady + dead / 2] * 2 + [steady] * 2))
    assert (found - steady).std() < 0.15  # The mean of all four rates is off by 0.25.
