"""Sequences that were made elsewhere. scripts/benchmark.py has the slower ones, and the peers."""

import cases
import numpy as np
import pytest

import torchassim


@pytest.mark.parametrize(
    ("name", "limit"),
    [("particles", 0.024), ("dye_noisy", 0.35), ("fluid_dns", 0.060), ("hurricane", 6.80)],
)
def test_the_defaults_reach_their_accuracy(data, name, limit):
    case = cases.RECORDED[name]()
    velocity = torchassim.assimilate(case.images).velocity
    assert case.score(velocity) < limit


@pytest.mark.parametrize(("name", "limit"), [("particles", 0.026), ("dye_noisy", 0.36)])
def test_the_filter_reaches_its_accuracy_and_knows_it(data, name, limit):
    case = cases.settled(name)
    flow = torchassim.assimilate(case.images, torchassim.WEnKF())
    error = case.score(flow.velocity)
    assert error < limit
    assert 1 / 1.4 < cases.rms(flow.velocity_std[cases.SETTLED :]) / error < 1.4


def test_the_wing_tip_has_one_vortex_and_it_fills_the_dark_core(data):
    vorticity = torchassim.assimilate(data / "wingtip").vorticity[0].numpy()
    y, x = np.indices(vorticity.shape)
    radius = np.hypot(x - 580, y - 525)
    assert (vorticity[radius < 60] < 0.4 * vorticity.min()).all()
    assert np.abs(vorticity[radius > 180]).max() < -0.2 * vorticity.min()
