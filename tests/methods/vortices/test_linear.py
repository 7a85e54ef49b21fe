"""The filter's own cycle, on a model that is linear: one weak, wide vortex that walks at random.

A pair of frames then measures the mean of its path with Gaussian noise, and the Kalman filter
of the start, the mean and the end of that path is the exact answer.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scenes import lamb_oseen, seeded

from torchassim import ParticleFilter
from torchassim.fields.canvas import Canvas
from torchassim.methods.ensemble.resampling import effective_size, systematic_resample, tempering
from torchassim.methods.vortices.particle_filter import ParticleCycle, log_likelihood, on_regions
from torchassim.motion.vortex_fit.cells import Cells
from torchassim.motion.vortex_fit.vortex_set import VortexSet

CIRCULATION, RADIUS, WALK, PRECISION, CENTRE = 2.0, 8.0, 0.1, 2e5, 31.5 + 31.5j


class MeasuredPair:
    """Stands in for a pair of frames: the exact velocity of a vortex at a measured place."""

    duration, speed = 1.0, 1.0
    canvas = Canvas.around(torch.zeros(64, 64), 0)
    grid = canvas.pixels.with_spacing(4)
    points = canvas.centres(grid).flatten(1).double()

    def __init__(self, place):
        self.velocity = self.field(place)

    def field(self, place):
        z = (self.points[0] + 1j * self.points[1]).numpy()
        velocity = lamb_oseen(z, place, CIRCULATION, np.array([RADIUS]))
        return torch.tensor(np.stack([velocity.real, velocity.imag]))

    def shows_motion(self):
        return True

    def cells(self, *_):
        curvature = PRECISION * torch.eye(2).double()[..., None].expand(2, 2, self.points.shape[1])
        seen = torch.ones(self.grid.shape, dtype=torch.bool)
        return Cells(self.grid, seen, self.points, self.velocity, 0 * self.velocity, curvature)


def one_vortex():
    blob = torch.tensor([[CENTRE.real, CENTRE.imag, CIRCULATION, math.log(RADIUS)]]).double()
    vortex_set = VortexSet.at_rest(torch.zeros(64, 64)).adding(blob, ["vortex"])
    return replace(vortex_set, identities=(0,))


def kalman(measured, noise):
    """Yield the mean and the variance of x at the start and the end of each interval."""
    mean, variance = CENTRE.real, 0.0
    for value in measured:
        prior = variance + WALK**2 * np.array([[0, 0, 0], [0, 1 / 3, 1 / 2], [0, 1 / 2, 1]])
        gain = prior[1] / (prior[1, 1] + noise)
        means, variances = mean + gain * (value - mean), prior.diagonal() - gain * prior[1]
        mean, variance = means[2], variances[2]
        yield means[::2], variances[::2]


@pytest.mark.parametrize("proposal", ["guided", "bootstrap"])
def test_the_filter_matches_the_kalman_filter(proposal):
    still = {"circulation_change": 0, "radius_change": 0, "region": 100, "substeps": 8}
    settings = ParticleFilter(
        samples=3000, proposal=proposal, vortices=1, sources=0, random_walk=WALK, **still
    )
    cycle, start = ParticleCycle(settings, seeded()), one_vortex()
    cycle._samples = start.with_vector(start.vector().expand(3000, -1))
    measured = CENTRE.real + np.array([0.08, 0.02, 0.15, 0.2, 0.1])
    # A move of the vortex is measured beside a free drift, which takes the mean of its field.
    slope = (MeasuredPair(CENTRE + 1e-4).velocity - MeasuredPair(CENTRE).velocity) / 1e-4
    noise = 1 / float(PRECISION * (slope - slope.mean(1, keepdim=True)).square().sum())
    assert 0.3 * WALK**2 < noise < 3 * WALK**2
    for value, (means, variances) in zip(measured, kalman(measured, noise), strict=True):
        cycle._fitter.smoothness = 1e12
        interval = cycle.take(MeasuredPair(value + 1j * CENTRE.imag))
        found = [snapshot.structures[0] for snapshot in interval.snapshots]
        assert [float(one.mean[0]) for one in found] == pytest.approx(means, abs=0.012)
        assert [float(one.variance[0]) for one in found] == pytest.approx(variances, 0.15, 1e-5)


def test_weights_survive_likelihoods_of_exp_minus_a_million():
    vortex_set, cells = one_vortex(), MeasuredPair(CENTRE).cells().weighted(1e4)
    vectors = vortex_set.vector().repeat(50, 1)
    vectors[:, 0] += torch.linspace(3, 2, 50)
    logs = log_likelihood(cells, vortex_set, vectors)
    assert logs.max() < -1e6
    assert (systematic_resample(logs, seeded()) == 49).all()
    assert 25 <= effective_size(tempering(logs, 0.5) * logs) < 27


def test_the_regions_leave_out_what_is_far_from_every_vortex():
    cells = on_regions(MeasuredPair(CENTRE).cells(), one_vortex(), 2.0)
    area = float((cells.curvature[0, 0] > 0).sum()) * 4**2
    assert area == pytest.approx(math.pi * (2 * RADIUS) ** 2, rel=0.05)
