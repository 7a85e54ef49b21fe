"""The ensemble updates against a Kalman filter that is written out with dense matrices."""

import numpy as np
import pytest
import torch
from scenes import double_grid, seeded
from torch.testing import assert_close

from torchassim import EnKF
from torchassim.fields.biot_savart import state_variance, velocity_of
from torchassim.fields.random import centred_fields, gaussian_field
from torchassim.methods.ensemble import analysis
from torchassim.methods.ensemble.gain import (
    global_increments,
    local_increments,
    spectral_increments,
)
from torchassim.observations.measurement import ImageMeasurement

SIDE, DECAY, FORCING, STEPS = 8, 0.8, 0.3, 4
GRID = double_grid((SIDE, SIDE), (SIDE, SIDE))
VARIANCE = (
    state_variance(torch.stack([GRID.resolved, 0 * GRID.resolved]) * (GRID.k2 > 0), GRID) / 20
)


def prior_covariance():
    """Of (u, v) at all cells: a sum over the waves, each across its own wave vector."""
    y, x = np.indices((SIDE, SIDE)).reshape(2, -1)
    total = 0
    for k in 2 * np.pi / SIDE * (np.indices((7, 7)).reshape(2, -1).T - 3):
        if 0 < np.hypot(*k) < GRID.k_max:
            across, phase = np.array([k[1], -k[0]]) / np.hypot(*k), k[0] * x + k[1] * y
            total += np.kron(np.outer(across, across), np.cos(phase - phase[:, None])) / 20
    return torch.from_numpy(total)


def sensor(seed):
    """Return a random triangular factor for each cell, and the same as one matrix."""
    factor = 0.7 * torch.rand(2, 2, SIDE, SIDE, generator=seeded(seed), dtype=torch.float64)
    factor[1, 0] = 0
    return factor, torch.cat([torch.cat([cell.flatten().diag() for cell in r], 1) for r in factor])


def measured(factor, values):
    return ImageMeasurement(GRID, torch.zeros_like(values), values, factor)


def gain_of(covariance, matrix):
    spread = matrix @ covariance @ matrix.T + torch.eye(len(matrix))
    return torch.linalg.solve(spread, matrix @ covariance).T


def distance_from_kalman(settings, weighted, seed):
    """Return the error of the mean in Kalman's deviations, and the variance over Kalman's."""
    world, generator, count = seeded(100 + seed), seeded(seed), settings.members
    truth, prior = gaussian_field(VARIANCE, GRID, world), prior_covariance()
    members = centred_fields(VARIANCE, GRID, generator, count)
    mean, covariance = torch.zeros(len(prior), dtype=torch.float64), prior
    for step in range(STEPS):
        truth = DECAY * truth + gaussian_field(FORCING * VARIANCE, GRID, world)
        factor, matrix = sensor(step)
        values = matrix @ velocity_of(truth, GRID).flatten()
        values += torch.randn(len(values), generator=world, dtype=torch.float64)

        mean, covariance = DECAY * mean, DECAY**2 * covariance + FORCING * prior
        gain = gain_of(covariance, matrix)
        mean, covariance = (
            mean + gain @ (values - matrix @ mean),
            covariance - gain @ matrix @ covariance,
        )

        members = DECAY * members + centred_fields(FORCING * VARIANCE, GRID, generator, count)
        data, reserved = measured(factor, values.view(2, SIDE, SIDE)), 0.3 * weighted
        members, _ = analysis.kalman_update(
            members,
            lambda *_, data=data: data,
            settings,
            1 - reserved,
            factor[0, 0] ** 0,
            generator,
        )
        if weighted:
            members, _ = analysis.weigh_and_resample(members, data, reserved, False, generator)
    velocity = velocity_of(members, GRID).flatten(1)
    error = (velocity.mean(0) - mean).square().sum() / covariance.trace()
    return float(error.sqrt()), float(velocity.var(0).sum() / covariance.trace())


@pytest.mark.parametrize(("weighted", "levels"), [(False, 1), (False, 3), (True, 1), (True, 3)])
def test_the_filters_converge_to_the_kalman_filter_as_members_grow(monkeypatch, weighted, levels):
    monkeypatch.setattr(analysis, "_KEPT_SIZE", 0)  # So that the weights take all that is reserved.
    (few, _), (many, variance) = (
        np.mean([distance_from_kalman(settings, weighted, seed) for seed in range(3)], axis=0)
        for settings in (EnKF(members=n, levels=levels, localisation=False) for n in (40, 640))
    )
    assert many < 0.2
    assert 2.5 < few / many < 7  # Sixteen times the members should leave a quarter of the error.
    assert variance == pytest.approx(1, abs=0.08)


def test_localisation_brings_a_small_ensemble_closer_to_the_kalman_filter():
    (plain, shrunk), (local, variance) = (
        np.mean([distance_from_kalman(settings, False, seed) for seed in range(4)], axis=0)
        for settings in (EnKF(members=12, levels=1, localisation=on) for on in (False, True))
    )
    assert local < 0.5 * plain
    assert shrunk < 0.6
    assert variance == pytest.approx(1, abs=0.25)


def test_the_spectral_solve_gives_the_kalman_increments():
    factor, matrix = sensor(0)
    innovations = torch.randn(3, 2, SIDE, SIDE, generator=seeded(), dtype=torch.float64)
    data, start = measured(factor, innovations[0]), gaussian_field(VARIANCE, GRID, seeded(), (3,))
    left = innovations - data.observe(velocity_of(start, GRID))
    found = start + spectral_increments(VARIANCE, data, left, start, iterations=20)
    expected = innovations.flatten(1) @ gain_of(prior_covariance(), matrix).T
    assert_close(velocity_of(found, GRID).flatten(1), expected)


def ensemble(shape, members=6):
    draws = torch.randn(3, members, 2, *shape, generator=seeded(), dtype=torch.float64)
    return *(draws[:2] - draws[:2].mean(1, keepdim=True)), draws[2]


def test_the_solve_in_ensemble_space_gives_the_gain_of_the_sample_covariance():
    anomalies, observed, innovations = ensemble((3, 4))
    x, y, d = (part.flatten(1) for part in (anomalies, observed, innovations))
    expected = d @ torch.linalg.solve(y.T @ y / 5 + torch.eye(24), y.T @ x / 5)
    found = global_increments(anomalies, observed, innovations)
    assert_close(found.flatten(1), expected, atol=1e-3, rtol=0)


def test_a_local_solve_moves_only_what_is_near_the_data():
    anomalies, observed, innovations = ensemble((30, 30))
    observed[..., 4:, :] = 0
    increments = local_increments(anomalies, observed, innovations, radius=1.5).abs()
    assert increments[..., :4, :].mean() > 0.05
    assert increments[..., 10:, :].max() == 0


def test_working_in_strips_changes_nothing(monkeypatch):
    fields = ensemble((53, 11))
    whole = local_increments(*fields, radius=1.5)
    monkeypatch.setattr("torchassim.methods.ensemble.gain._NUMBERS_PER_STRIP", 1)
    assert_close(local_increments(*fields, radius=1.5), whole)
