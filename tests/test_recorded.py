"""Sequences that were made elsewhere. scripts/benchmark.py has the slower ones, and the peers."""

from functools import cache

import benchmark_scenes
import cases
import numpy as np
import pytest
import torch
import xarray
from scenes import seeded

import torchassim
from torchassim.io.truth import read_truth

DEFAULT = torchassim.FourDVar(error_bars=False)
"""The error bars take time, and leave the velocity as it is."""


@cache
def default_error(name):
    case = cases.RECORDED[name]()
    return case.score(torchassim.assimilate(case.frames(), DEFAULT).velocity)


# Each limit is about 5% over the figure in docs/benchmarks.md.
@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("particles", 0.0179),
        ("particles_noisy", 0.0416),
        ("dye", 0.071),
        ("dye_noisy", 0.269),
        ("fluid_dns", 0.052),
        ("hurricane", 6.76),
        ("cai_channel", 0.0171),
        ("cai_backstep", 0.0070),
    ],
)
def test_the_defaults_reach_their_accuracy(data, name, limit):
    assert default_error(name) < limit


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("wall", 0.060),
        ("wall_pairs", 0.046),
        ("isotropic", 0.122),
        ("jet_pairs", 0.061),
        ("seeded_jet_pairs", 0.063),
        ("tiny_pairs", 0.045),
    ],
)
def test_laboratory_flows_are_found_with_error_bars_that_hold_the_truth(data, name, limit):
    case = cases.laboratory(name)
    flow = torchassim.assimilate(case.frames())
    assert case.score(flow.velocity) < limit
    ratio = ((flow.velocity - case.truth) / flow.velocity_std)[..., 8:-8, 8:-8]
    assert 0.89 < (ratio[ratio.isfinite()].abs() < 2).float().mean() < 0.99
    if name == "wall_pairs":
        found, true = (cases.wall_shear(field, case.mask) for field in (flow.velocity, case.truth))
        assert found == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize(("name", "limit"), [("particles", 0.0212), ("dye_noisy", 0.28)])
def test_the_filter_reaches_its_accuracy_and_knows_it(data, name, limit):
    case = cases.settled(name)
    flow = torchassim.assimilate(case.images, torchassim.WEnKF())
    error = case.score(flow.velocity)
    assert error < limit
    assert 1 / 1.4 < cases.rms(flow.velocity_std[cases.SETTLED :]) / error < 1.4


def test_sixty_exact_probes_are_met_and_lower_the_error_of_the_whole_frame(data):
    case = cases.RECORDED["dye_noisy"]()
    frames = torchassim.read(data / "turbulence" / "dye_noisy", stop=len(case.images))
    known = read_truth(data / "turbulence" / "truth.nc", frames)
    truth = torch.stack([known[time] for time in frames.times])
    y, x = (
        torch.randint(8, side - 8, (60,), generator=seeded(n))
        for n, side in enumerate(frames.shape)
    )
    time, (u, v) = torch.arange(len(truth)), truth[:, :, y, x].movedim(1, 0).flatten(1)
    places = time.repeat_interleave(60), x.repeat(len(time)), y.repeat(len(time))
    probes = torchassim.Probes(*places, u, v, 0.01)
    velocity = torchassim.assimilate(case.frames(), DEFAULT, observations=[probes]).velocity
    assert (velocity - truth)[:, :, y, x].square().sum(1).mean().sqrt() < 0.06
    assert case.score(velocity) < 0.95 * default_error("dye_noisy")


@pytest.mark.parametrize("reverse", [False, True])
def test_salinity_shows_the_currents_of_an_ocean_model(data, reverse):
    assert benchmark_scenes.algeria(DEFAULT, reverse) < 0.59


@pytest.mark.parametrize("method", ["4dvar", "horn_schunck"])
def test_a_cloudy_sea_has_no_wild_currents_and_is_flagged(data, method):
    flow = benchmark_scenes.alboran(benchmark_scenes.METHODS[method]).to_xarray()
    seen = xarray.load_dataset(next((data / "alboran").glob("*.nc")))
    flag = xarray.where(seen["mask"] == 0, 2, seen.SST.isnull()).transpose(*flow.flag.dims)
    np.testing.assert_array_equal(flow.flag, flag)
    np.testing.assert_array_equal(flow.u.isnull(), flag == 2)
    assert np.hypot(flow.u, flow.v).max() < 1.5


def test_background_flicker_and_holes_less_than_double_the_error(data):
    assert benchmark_scenes.error_on(benchmark_scenes.spoilt(), DEFAULT) < 2 * 0.0168


def test_the_wing_tip_has_one_vortex_and_it_fills_the_dark_core(data):
    vorticity = torchassim.assimilate(data / "wingtip", DEFAULT).vorticity[0].numpy()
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
