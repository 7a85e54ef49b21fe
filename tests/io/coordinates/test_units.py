"""Seeded properties: a change of the frames, or of their units, changes the flow as it should."""

import numpy as np
import pytest
import torch
import xarray
from scenes import rms, spots
from torch.testing import assert_close

from torchassim import Flow, FourDVar, HornSchunck, StochasticLucasKanade, assimilate, read
from torchassim.io.coordinates.space import EARTH_RADIUS

SEEDS = range(3)


def swirl(seed):
    """Return frames of a random smooth flow, and the random numbers that follow."""
    random = np.random.default_rng(seed)
    drift, bend = random.uniform(-1, 1, (2, 2)) @ [1, 1j]

    def move(z, time):
        return z + time * (drift + bend * np.sin(z.imag / 11) + 1j * bend * np.cos(z.real / 13))

    return spots(move, seed=seed, noise=1), random


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mirrored_or_transposed_film_gives_the_mirrored_or_transposed_flow(seed):
    images, method = swirl(seed)[0], FourDVar() if seed == 0 else HornSchunck()
    flow = assimilate(images, method)
    for axis, signs in ((-1, [-1, 1]), (-2, [1, -1])):
        other = assimilate(np.flip(images, axis), method)
        assert (
            rms(other.velocity.flip(axis) * torch.tensor(signs)[:, None, None] - flow.velocity)
            < 0.005
        )
        assert_close(-other.vorticity.flip(axis), flow.vorticity, atol=0.01, rtol=0)
    other = assimilate(images.transpose(0, 2, 1), method)
    assert rms(other.velocity.mT.flip(1) - flow.velocity) < 0.005


@pytest.mark.parametrize("seed", SEEDS)
def test_frames_of_twice_the_size_give_the_same_flow_in_metres(seed):
    images = torch.from_numpy(swirl(seed)[0])
    larger = torch.nn.functional.interpolate(images[None], scale_factor=2, mode="bicubic")[0]
    flow = assimilate(read(images, pixel_size=1.0), HornSchunck())
    other = assimilate(read(larger, pixel_size=0.5), HornSchunck(smoothness=2.4))
    assert rms(torch.nn.functional.avg_pool2d(other.velocity, 2) - flow.velocity) < 0.04


@pytest.mark.parametrize("seed", SEEDS)
def test_units_scale_the_flow_and_y_up_turns_its_signs(seed):
    (images, random), method = swirl(seed), StochasticLucasKanade()
    size, dt, gain = 10 ** random.uniform(-6, 3, 3)
    flow = assimilate(images, method)
    frames = read(gain * images.astype(float), pixel_size=size, dt=dt, y_axis="up", spacing=3)
    other = assimilate(frames, method)
    speed = size / dt
    factors = {"u": speed, "v": -speed, "v_std": speed, "vorticity": -1 / dt, "divergence": 1 / dt}
    for name, factor in factors.items():
        expected = getattr(flow, name)[:, ::3, ::3]
        assert_close(getattr(other, name) / factor, expected, atol=1e-3, rtol=0)
    data = other.to_xarray()
    np.testing.assert_allclose(data.time, dt * np.arange(3))
    np.testing.assert_allclose(data.x, size * np.arange(0, 64, 3))
    np.testing.assert_allclose(data.y, size * np.arange(47, -1, -3))
    assert (data.u.units, data.vorticity.units, data.x.units) == ("m s-1", "s-1", "m")


def test_a_region_of_interest_is_a_crop_that_keeps_its_place():
    images, fluid = swirl(0)[0], np.arange(64) != 20 + np.zeros((48, 1))
    flow = assimilate(read(images, roi=[10, 5, 40, 30], mask=fluid), HornSchunck())
    cropped = assimilate(read(images[:, 5:35, 10:50], mask=fluid[5:35, 10:50]), HornSchunck())
    assert_close(flow.velocity, cropped.velocity, equal_nan=True)
    assert (flow.to_xarray().x[0], flow.to_xarray().y[0]) == (10, 5)


@pytest.mark.parametrize("north", [60, 89])
def test_a_turning_sphere_has_twice_its_rate_times_the_sine_of_the_latitude(north):
    """On the map, that flow is a uniform drift with no vorticity."""
    lon, lat = np.arange(20.0), np.arange(10.0, north)
    values = np.zeros((2, len(lat), len(lon)))
    frames = read(xarray.DataArray(values, {"lat": lat, "lon": lon}, ("time", "lat", "lon")))
    units, zero = frames.source.units, torch.zeros(1, *frames.shape)
    cell = np.radians(19) / (frames.shape[1] - 1)
    velocity = torch.stack([zero + 1, zero], dim=1)
    drift = Flow(time=torch.zeros(1), velocity=velocity, vorticity=zero, divergence=zero, flag=zero)
    flow, phi = units.express(drift, torch.zeros(1, *values.shape[1:])), np.radians(lat)
    np.testing.assert_allclose(flow.u[0, :, 5], cell * EARTH_RADIUS * np.cos(phi), rtol=2e-3)
    np.testing.assert_allclose(flow.vorticity[0, 2:-4, 5], 2 * cell * np.sin(phi[2:-4]), rtol=0.05)
    assert flow.divergence.abs().max() < 1e-6


def test_points_are_located_and_given_their_scale():
    frames = read(swirl(0)[0], pixel_size=[2, 4], y_axis="up", roi=[10, 0, 40, 48])
    assert frames.shape == (95, 40)
    units, points = frames.source.units, torch.tensor([[0.0, 0.0], [2.5, 94.0], [-1.0, 3.0]])
    assert_close(units.locate(points).float(), torch.tensor([[20.0, 188], [25, 0], [18, 182]]))
    assert_close(units.jacobian_at(points)[1].float(), torch.tensor([[2.0, 0], [0, -2]]))
