"""Observations at points: against a Kalman filter with dense matrices, and from end to end."""

import numpy as np
import pytest
import torch
from scenes import double_grid, drifting, rms, seeded
from torch.testing import assert_close

import torchassim
from torchassim import Probes, WEnKF, assimilate
from torchassim.experiments.simulation import Simulation
from torchassim.fields.biot_savart import state_variance, velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.random import centred_fields
from torchassim.methods.ensemble import point_analysis
from torchassim.methods.ensemble.point_analysis import ExtendedEnsemble, analyse_points
from torchassim.points import PointObservation

SIDE, FORCING = 12, 0.2
GRID = double_grid((SIDE, SIDE), (SIDE, SIDE))
CELLS = torch.cartesian_prod(*[torch.arange(SIDE).double()] * 2).flip(1)
MODES = GRID.resolved * (GRID.k2 > 0) / 40
VARIANCE = state_variance(torch.stack([MODES, 0 * MODES]), GRID)


def covariance(first, second):
    """Of (point, u or v) between two sets of points: a sum over waves without divergence."""
    total = 0
    for k in 2 * np.pi / SIDE * (torch.cartesian_prod(*[torch.arange(9).double()] * 2) - 4):
        if 0 < k.norm() < 0.999 * GRID.k_max:
            across = torch.stack([k[1], -k[0]]) / k.norm()
            total += torch.kron(((first[:, None] - second) @ k).cos(), across.outer(across)) / 40
    return total


def analysed(observations, members=400):
    """Return the velocities (member, cell x component) at the middle and at the second frame."""
    variance = torch.stack([VARIANCE, FORCING * VARIANCE, 0 * VARIANCE])
    prior = ExtendedEnsemble(centred_fields(variance, GRID, seeded(), members), variance, GRID)
    found = analyse_points(prior, observations, Canvas((SIDE, SIDE), GRID), seeded(1))
    return [velocity_of(found.at(s), GRID).flatten(2).mT.flatten(1) for s in (0, 1)]


def probes(points, s, values, std):
    def residual(numbers, velocity):
        return (velocity[:, 0] - values[numbers]) / std

    return PointObservation("probes", s, points[:, None], residual, torch.arange(len(s)))


def scattered(count):
    """Return places, times of -1, 0 or 1, and values."""
    points, values = torch.rand(2, count, 2, generator=seeded(2), dtype=torch.float64)
    return (SIDE - 1) * points, torch.arange(count).double() % 3 - 1, 2 * values - 1


@pytest.mark.parametrize(("std", "batch"), [(0.5, 96), (0.001, 96), (0.5, 4)])
def test_the_analysis_has_the_mean_and_the_variance_of_the_kalman_filter(monkeypatch, std, batch):
    monkeypatch.setattr(point_analysis, "_BATCH", batch)
    monkeypatch.setattr(point_analysis, "_NUGGET", 0)
    monkeypatch.setattr(point_analysis, "_SWEEPS", 1 if batch > 9 else 25)
    points, s, values = scattered(9)
    times = s.repeat_interleave(2)
    spread = covariance(points, points) * (1 + FORCING * times.outer(times))
    for at, found in enumerate(analysed([probes(points, s, values, std)])):
        cross = covariance(CELLS, points) * (1 + FORCING * at * times)
        gain = cross @ torch.linalg.inv(spread + std**2 * torch.eye(18))
        variance = covariance(CELLS, CELLS).diagonal() * (1 + FORCING * at) - (gain * cross).sum(1)
        assert_close(found.mean(0), gain @ values.flatten(), rtol=0, atol=1e-4)
        assert_close(found.var(0), variance, rtol=0.3, atol=0)
        assert found.var(0).mean() == pytest.approx(float(variance.mean()), rel=0.03)


def test_a_list_of_observations_is_their_sum():
    whole = probes(*scattered(9), std=0.01)
    parts = [whole[:4], whole[:0], whole[4:]]
    assert_close(analysed(parts, 8)[1].mean(0), analysed([whole], 8)[1].mean(0))


def test_thousands_of_samples_at_one_place_count_as_their_mean():
    values = 1 + 10 * torch.randn(4000, 2, generator=seeded(), dtype=torch.float64)
    many = probes(CELLS[[30] * 4000], torch.zeros(4000).double(), values, 10)
    one = probes(CELLS[[30]], torch.zeros(1).double(), values.mean(0)[None], 10 / 4000**0.5)
    assert_close(analysed([many], 8)[0].mean(0), analysed([one], 8)[0].mean(0))


def test_a_nonlinear_measurement_of_two_points_is_met():
    def residual(_, velocity):
        return ((velocity[:, 0, :1] - velocity[:, 1, :1]).exp() - 1.8) / 0.001

    pair = PointObservation(
        "shear", torch.ones(1), CELLS[None, [30, 90]], residual, torch.arange(1)
    )
    found = analysed([pair], 24)[1].mean(0)
    assert float(found[2 * 30] - found[2 * 90]) == pytest.approx(np.log(1.8), abs=0.005)


def test_a_residual_that_is_not_finite_is_left_out_with_a_warning(caplog):
    points, s, values = scattered(5)
    values[4] = torch.nan
    given = probes(points, s, values, 0.1)
    assert_close(analysed([given], 8)[0].mean(0), analysed([given[:4]], 8)[0].mean(0))
    assert "probes has residuals that are not finite" in caplog.text


@pytest.mark.parametrize(("std", "step"), [(0.001, 1), (0.02, 2)])
def test_each_record_fits_exact_probes_and_the_ensemble_keeps_its_spread(std, step):
    filmed = Simulation(
        tracer="dye", height=48, width=64, frames=5 * step, noise=8, speed=2 / step
    ).run(seeded(1))
    frames, truth = torchassim.read(filmed.images, stride=step), filmed.velocity[::step]
    x, y = torch.tensor([[10, 30, 50, 20, 44], [12, 36, 20, 24, 40]])
    u, v = truth[:, :, y, x].movedim(1, 0).flatten(1)
    time = step * torch.arange(5).repeat_interleave(5)
    measured = [Probes(time, x.repeat(5), y.repeat(5), u, v, std)]
    plain, flow = (assimilate(frames, WEnKF(), observations=given) for given in ([], measured))
    before, after = ((f.velocity - truth)[:, :, y, x].square().mean().sqrt() for f in (plain, flow))
    assert after < max(std, 0.03 * before)
    assert rms(flow.velocity - truth) < 0.9 * rms(plain.velocity - truth)
    assert rms(flow.velocity_std[-1]) > 0.5 * rms(plain.velocity_std[-1])
    assert flow.velocity_std[-1, :, y, x].mean() < 0.4 * flow.velocity_std[-1].mean()
    assert flow.settings[-1]["effective_sample_size"] > 12


def test_a_fast_probe_steers_the_filter_through_blank_frames():
    images = drifting(1, 0.5, frames=6, noise=2)
    images[3:] = 0
    time = np.linspace(0, 5, 2001)
    u = 1 + 0.05 * np.maximum(time - 2, 0) ** 2
    flow = assimilate(images, WEnKF(), observations=[Probes(time, 30, 20, u, 0.5, 0.002)])
    assert flow.u[:, 20, 30].numpy() == pytest.approx(u[::400], abs=0.045)
