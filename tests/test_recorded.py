"""Sequences that were made elsewhere. scripts/benchmark.py has the slower ones, and the peers."""

import benchmark_scenes
import cases
import numpy as np
import pytest
import xarray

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


@pytest.mark.parametrize("reverse", [False, True])
def test_salinity_shows_the_currents_of_an_ocean_model(data, reverse):
    assert benchmark_scenes.algeria(torchassim.FourDVar(), reverse) < 0.59


@pytest.mark.parametrize("method", ["4dvar", "horn_schunck"])
def test_a_cloudy_sea_has_no_wild_currents_and_is_flagged(data, method):
    flow = benchmark_scenes.alboran(benchmark_scenes.METHODS[method]).to_xarray()
    seen = xarray.load_dataset(next((data / "alboran").glob("*.nc")))
    flag = xarray.where(seen["mask"] == 0, 2, seen.SST.isnull()).transpose(*flow.flag.dims)
    np.testing.assert_array_equal(flow.flag, flag)
    np.testing.assert_array_equal(flow.u.isnull(), flag == 2)
    assert np.hypot(flow.u, flow.v).max() < 1.5


def test_background_flicker_and_holes_less_than_double_the_error(data):
    assert benchmark_scenes.error_on(benchmark_scenes.spoilt(), torchassim.FourDVar()) < 2 * 0.0168


def test_the_wing_tip_has_one_vortex_and_it_fills_the_dark_core(data):
    vorticity = torchassim.assimilate(data / "wingtip").vorticity[0].numpy()
    y, x = np.indices(vorticity.shape)
    radius = np.hypot(x - 580, y - 525)
    assert (vorticity[radius < 60] < 0.4 * vorticity.min()).all()
    assert np.abs(vorticity[radius > 180]).max() < -0.2 * vorticity.min()


def test_the_strongest_vortex_of_the_wing_tip_lies_in_the_dark_core(data):
    table = torchassim.assimilate(data / "wingtip", torchassim.VortexFit()).vortices
    first = table["circulation"].abs().argmax()
    assert np.hypot(float(table["x"][first]) - 580, float(table["y"][first]) - 525) < 15
    strong = table["circulation"].abs() > table["circulation"][first].abs() / 10
    assert (table["id"][strong] == table["id"][first]).all()
