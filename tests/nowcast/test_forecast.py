from itertools import islice

import numpy as np
import pytest
import torch
from scenes import rms, seeded, spots, uniform

from torchassim.experiments.simulation import Simulation
from torchassim.nowcast.extrapolation import Candidates
from torchassim.nowcast.forecast import Forecast
from torchassim.nowcast.gaps import patched
from torchassim.nowcast.growth import material_rates, steady_growth
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity, displacement

SHAPE = (64, 80)
Y, X = torch.meshgrid(*(torch.arange(side) - (side - 1) / 2 for side in SHAPE), indexing="ij")


def turning(rate):
    return rate * torch.stack([-Y, X])


def waves(x, y):
    return torch.sin(x / 3) + torch.cos(y / 4 + x / 7)


def samples(images, velocities):
    return [
        FrameWithVelocity(time, *pair)
        for time, pair in enumerate(zip(images, velocities, strict=False))
    ]


def ahead(known, steps, std=None):
    forecast = Forecast(known, torch.ones_like(known[0].image, dtype=torch.bool), 1, Candidates())
    return forecast.evolution.name, list(islice(forecast.steps(std, seeded()), steps))


def test_paths_follow_a_rotation_to_third_order():
    def miss(angle):
        exact = torch.view_as_real(torch.complex(X, Y) * complex(np.exp(1j * angle) - 1))
        found = displacement(turning(angle)[None], turning(angle)[None], 1)
        return rms(found - exact.movedim(-1, 0), 16)

    assert miss(0.2) / miss(0.1) == pytest.approx(8, rel=0.1)


def test_a_steady_rotation_goes_on_and_keeps_the_spots_sharp():
    images = torch.from_numpy(spots(lambda z, t: z * np.exp(0.03j * t), frames=10, shape=SHAPE))
    name, steps = ahead(samples(images[:4], [turning(0.03)] * 4), 6)
    last, inner = steps[-1], (slice(10, -10),) * 2
    assert name == "persistence"
    assert torch.equal(last.velocity, turning(0.03))
    assert (last.image - images[-1])[inner].std() < 0.08 * images[-1].std()
    assert last.image[inner].diff().std() > 0.93 * images[-1][inner].diff().std()
    assert last.traced[inner].all()
    assert not last.traced[0, 20:].all()


def test_a_pattern_that_travels_with_the_stream_goes_on_travelling():
    def velocity(time):
        wave = 0.3 * torch.sin((X - 2 * time) * 2 * torch.pi / 40)
        return uniform(2, 0) + torch.stack([wave, wave])

    name, steps = ahead(samples([X] * 4, map(velocity, range(4))), 4)
    assert name == "translation"
    assert rms(steps[-1].velocity - velocity(7), 16) < 0.15 * rms(velocity(3) - velocity(7), 16)


def test_turbulence_evolves_and_beats_a_frozen_flow():
    filmed = Simulation(tracer="dye", height=128, width=128, frames=10, noise=0).run(seeded(3))
    name, steps = ahead(samples(filmed.images[:4], filmed.velocity), 6)
    _, frozen = ahead(
        [FrameWithVelocity(t, filmed.images[3], filmed.velocity[3]) for t in (2, 3)], 6
    )
    ours, theirs = (
        (rms(s.velocity - filmed.velocity[-1], 20), rms((s.image - filmed.images[-1])[None], 20))
        for s in (steps[-1], frozen[-1])
    )
    assert name == "navier_stokes"
    assert ours[0] < 0.3 * theirs[0]
    assert ours[1] < 0.5 * theirs[1]


def test_the_spread_starts_as_the_error_bars_and_displaces_the_image():
    _, steps = ahead(samples([X] * 3, [0 * turning(1)] * 3), 3, torch.full((2, *SHAPE), 0.1))
    assert rms(steps[0].velocity_std) == pytest.approx(0.1 * 2**0.5, rel=0.15)
    assert rms(steps[2].image_std[None]) == pytest.approx(3 * 0.1, rel=0.2)


def test_a_steady_source_is_found_and_noise_and_flicker_are_not():
    source, rest = torch.exp(-(X**2 + Y**2) / 200), [0 * turning(1)] * 8
    noise = torch.randn(8, *SHAPE, generator=seeded())
    growing = [waves(X, Y) + time * source + 3 * (time % 3) for time in range(8)]
    assert (steady_growth(material_rates(samples(growing, rest))) - source).abs().max() < 0.1
    assert steady_growth(material_rates(samples(noise, rest))).abs().max() < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_gaps_are_filled_along_the_paths_and_linearly_in_time(seed):
    random = np.random.default_rng(seed)
    (u, v), times = random.uniform(-2, 2, 2), np.cumsum(random.uniform(0.5, 2, 5))
    whole = torch.stack([waves(X - u * t, Y - v * t) + 0.1 * t for t in times])
    images = whole.clone()
    images[1:3, 20:40, 30:50] = torch.nan
    velocity = uniform(u, v).expand(-1, *SHAPE)
    known = [
        FrameWithVelocity(float(t), image, velocity) for t, image in zip(times, images, strict=True)
    ]
    filled = patched(known, 2)
    assert (filled - whole[2]).square().mean().sqrt() < 0.02
    assert torch.equal(filled[:20], whole[2, :20])


def test_fluid_that_no_frame_shows_stays_unknown():
    image = waves(X, Y).masked_fill(X.abs() < 20, torch.nan)
    known = samples([image] * 3, [uniform(2, 0).expand(-1, *SHAPE)] * 3)
    assert torch.equal(patched(known, 1).isnan(), X.abs() < 18)
