"""Both methods, on frames of vortices whose number and places they are not told."""

import logging

import numpy as np
import pytest
import torch
from scenes import drifting, rms, spots, spreading_density, three_vortices, uniform, vortex_film

import torchassim
from torchassim import FourDVar, InputError, ParticleFilter, VortexFit, assimilate
from torchassim.motion.vortex_fit.search import mean_shift

both = pytest.mark.parametrize("method", [VortexFit(), ParticleFilter()], ids=["fit", "pf"])


def size(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


@pytest.fixture(scope="module")
def film():
    return three_vortices(7, walk=0.25, drift=0.4 - 0.3j, noise=10)


@both
def test_walking_vortices_are_counted_found_and_followed(method, film):
    flow = assimilate(film.images, method)
    found = film.matched(flow.vortices)
    assert (len(flow.vortices["id"]), len(flow.sources["id"])) == (3 * 7, 0)
    assert (found["id"] == found["id"][0]).all()
    assert size(found["miss"]) < 0.4
    assert np.abs(found["circulation"] / film.circulations - 1).max() < 0.05
    assert np.abs(found["radius"] / film.radii - 1).max() < 0.05
    assert 0.5 < size(found["miss"].real / found["x_std"]) < 2
    assert 0.3 < size((found["circulation"] - film.circulations) / found["circulation_std"]) < 2
    error = rms(flow.velocity - film.velocity)
    assert (
        error < rms(assimilate(film.images, torchassim.HornSchunck()).velocity - film.velocity) / 2
    )
    assert 0.5 < rms(flow.velocity_std) / error < 2.5


@pytest.mark.parametrize("walk", [0.0, 0.8])
def test_the_filter_learns_the_size_of_the_random_walk(walk):
    flow = assimilate(three_vortices(9, walk=walk, noise=3).images, ParticleFilter(samples=200))
    assert flow.settings[-1]["random_walk"] == pytest.approx(walk, abs=0.08 + walk / 4)
    assert min(entry["vortices"] for entry in flow.settings) == 3


@pytest.mark.parametrize(
    ("settings", "bound"), [({"proposal": "bootstrap"}, 0.6), ({"directions": 3}, 0.4)]
)
def test_the_papers_forms_follow_the_vortices(film, settings, bound):
    found = film.matched(assimilate(film.images, ParticleFilter(**settings)).vortices)
    assert size(found["miss"]) < bound
    assert (np.ptp(found["circulation"][1:], axis=0) < 10).all()


def test_the_discrete_model_loses_a_fast_pair_that_the_continuous_one_follows():
    film = vortex_film([28 + 40j, 52 + 40j], [380, 380], [8, 8], 9, (80, 80), noise=5)
    given = {"proposal": "bootstrap", "random_walk": 0.05, "samples": 200}
    continuous, discrete = (
        size(
            film.matched(assimilate(film.images, ParticleFilter(substeps=n, **given)).vortices)[
                "miss"
            ]
        )
        for n in (None, 1)
    )
    assert continuous < 0.3 < discrete / 2


def test_vortices_enter_and_leave():
    film = vortex_film([62 + 24j, -32 + 40j], [200, -180], [8, 8], 11, (64, 80), drift=5, noise=3)
    flow = assimilate(film.images, ParticleFilter(samples=200))
    found, inside = film.matched(flow.vortices), abs(film.centres.real - 39.5) < 36
    assert size(found["miss"][inside]) < 0.5
    assert [(flow.vortices["time"] == time).sum() for time in (0, 5, 10)] == [1, 0, 1]
    assert found["id"][0, 0] != found["id"][-1, 1]


def test_the_filter_coasts_through_blank_frames_with_wider_error_bars(film):
    images = film.images.copy()
    images[3] = 0
    found = film.matched(assimilate(images, ParticleFilter(samples=200)).vortices)
    assert (found["id"] == found["id"][0]).all()
    assert (found["x_std"][3] > found["x_std"][1]).all()
    assert size(found["miss"][3]) < 0.8


def test_records_between_frames_lie_on_the_paths_and_are_flagged():
    film = three_vortices(7, drift=0.5, noise=3)
    flow = assimilate(film.images[::3], ParticleFilter(between=2, samples=200))
    assert flow.time.tolist() == pytest.approx([n / 3 for n in range(7)])
    assert flow.flag.amax((1, 2)).tolist() == [0, 1, 1, 0, 1, 1, 0]
    table = flow.vortices | {"time": (3 * flow.vortices["time"]).round()}
    assert size(film.matched(table)["miss"]) < 0.3
    assert rms(flow.velocity / 3 - film.velocity) < 0.04


@both
def test_the_table_has_the_users_units_signs_and_times(method, film):
    scale = {"pixel_size": 1e-3, "dt": 0.02, "y_axis": "up", "times": [0, 1, 3]}
    flow = assimilate(torchassim.read(film.images[[0, 1, 3]], **scale), method)
    assert flow.vortices["time"].unique().tolist() == pytest.approx([0, 0.02, 0.06])
    row = (flow.vortices["time"] == 0.02) & (flow.vortices["id"] == 0)
    found, true = {k: float(v[row]) for k, v in flow.vortices.items()}, film.centres[1, 1]
    assert (found["x"], found["y"]) == pytest.approx(
        (true.real / 1e3, (95 - true.imag) / 1e3), abs=6e-4
    )
    assert (found["circulation"], found["radius"]) == pytest.approx((-260e-6 / 0.02, 0.011), 0.05)
    assert 2e-5 < found["y_std"] < 5e-4
    assert 0 < found["circulation_std"] < 0.05 * 260e-6 / 0.02


def test_separate_pairs_have_a_row_for_each_vortex_and_share_no_identity(film):
    table = assimilate(torchassim.read(film.images[:4], pairs=True), VortexFit()).vortices
    assert table["time"].tolist() == [0.5] * 3 + [2.5] * 3
    assert table["id"].tolist() == list(range(6))
    assert float(table["x"][0]) == pytest.approx(film.centres[:2, 1].real.mean(), abs=0.4)


def test_a_told_number_is_kept(film):
    flow = assimilate(film.images[:3], VortexFit(vortices=2, sources=1))
    assert {(entry["vortices"], entry["sources"]) for entry in flow.settings} == {(2, 1)}


def test_a_vortex_that_is_not_gaussian_is_one_row_with_its_whole_circulation():
    film = vortex_film([47.5 + 47.5j] * 2, [700, -330], [14, 9], 2, (96, 96), noise=3)
    flow = assimilate(film.images, VortexFit())
    assert flow.settings[0]["vortices"] == 2
    assert flow.vortices["circulation"].tolist() == pytest.approx([370, 370], rel=0.03)


@pytest.mark.parametrize(("fades", "law"), [(True, "continuity"), (False, "brightness")])
def test_a_source_is_found_under_the_law_that_its_tracer_obeys(fades, law):
    images, velocity = spreading_density(80, 12, 2, fades=fades)
    flow = assimilate(images, VortexFit())
    assert flow.settings[0]["observation"] == law
    assert flow.sources["flux"].tolist() == pytest.approx([80, 80], rel=0.04)
    assert rms(flow.velocity - velocity) < 0.03


def test_the_continuity_equation_halves_the_error_of_4dvar_on_a_density():
    images, velocity = spreading_density(30, 12, 4)
    # The equation needs homogeneous covariances, so its own gain is over those.
    settings = {}, {"covariance": "homogeneous"}, {"observation": "continuity"}
    default, kept, conserved = (
        rms(assimilate(images, FourDVar(error_bars=False, **given)).velocity - velocity)
        for given in settings
    )
    assert conserved < kept / 2
    assert conserved < 0.6 * default


@both
@pytest.mark.parametrize("shear", [0, 0.02])
def test_no_vortex_gives_an_empty_table_the_transport_and_a_warning(method, shear, caplog):
    images = spots(lambda z, t: z + t * (1 + shear * z.imag - 0.5j * (not shear)), noise=8)
    with caplog.at_level(logging.WARNING):
        flow = assimilate(images, method)
    assert "No vortex" in caplog.text
    assert {len(column) for column in flow.vortices.values()} == {0}
    true = uniform(1, -0.5 * (not shear)) + uniform(shear, 0) * (torch.arange(48)[:, None] - 23.5)
    assert rms(flow.velocity - true) < 0.03


@both
def test_pure_noise_has_no_vortices_and_wide_error_bars(method):
    flow = assimilate(np.random.default_rng(0).normal(size=(3, 64, 64)), method)
    assert len(flow.vortices["id"]) == 0
    assert flow.velocity_std.min() > 10


def test_the_smallest_frames_run():
    flow = assimilate(drifting(0.3, 0, shape=(12, 12)), ParticleFilter(samples=20, vortices=1))
    assert flow.velocity.isfinite().all()
    assert flow.velocity_std.isfinite().all()


def test_mean_shift_climbs_to_the_nearest_mode():
    points = torch.cartesian_prod(torch.arange(60.0), torch.arange(30.0)).T
    modes = torch.tensor([[15.3, 14.6], [44.0, 12.2]])
    density = torch.exp(-(points - modes[..., None]).square().sum(1) / 8).sum(0)
    found = mean_shift(modes + 4, torch.tensor([3.0, 3.0]), points, density.expand(2, -1))
    assert (found - modes).abs().max() < 0.05


@pytest.mark.parametrize(
    "settings",
    [
        {"samples": 5},
        {"vortices": -1},
        {"vortices": 10**6},
        {"proposal": "optimal"},
        {"observation": "mass"},
        {"directions": 0},
        {"random_walk": -1},
    ],
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(InputError, match=f"method.{next(iter(settings))}="):
        ParticleFilter(**settings)
