"""The verdict, forecast.nc and filled.nc, as the command makes them."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
import xarray
from hydra import compose, initialize_config_module
from scenes import drifting, spots

import torchassim
from torchassim import HornSchunck, InputError
from torchassim.methods.base import Observer, flow_at
from torchassim.pipeline.filling import Filler
from torchassim.pipeline.forecasting import Forecaster
from torchassim.pipeline.stream import stream
from torchassim.run.job import Job
from torchassim.run.products import Products
from torchassim.run.results import write_results

NOISE = np.random.default_rng(0).normal(size=(4, 96, 96))


@dataclass
class Uniform:
    """A method that answers one velocity, record by record, and keeps the frames it was given."""

    u: float
    v: float
    converged: bool = True

    def estimate(self, frames, observer, generator):
        self.given = frames.load()
        fields = torch.tensor([self.u, self.v, 0, 0], device="cpu") * frames.step
        fields = fields[None, :, None, None].expand(1, 4, *frames.shape)
        for n in range(len(frames)):
            yield flow_at(
                frames, n, fields, {"converged": self.converged}, 0.01 + 0 * fields[:, :2]
            )


def job_for(folder, source, *overrides):
    path = folder / ("in.npy" if isinstance(source, np.ndarray) else "in.nc")
    np.save(path, source) if isinstance(source, np.ndarray) else source.to_netcdf(path)
    with initialize_config_module("torchassim.configs", version_base="1.3"):
        config = compose("config", [f"input='{path}'", "device=cpu", *overrides])
    return Job.from_config(config)


def judged(folder, source, method, *overrides):
    job = replace(job_for(folder, source, *overrides), method=method)
    products = Products(job, folder)
    for piece in stream(job.frames, method, Observer(), job.generator):
        products.add(piece)
    return json.loads(json.dumps(products.finish(), allow_nan=False))["verdict"]


def test_the_true_flow_leaves_the_noise_on_pixels_that_the_method_never_got(tmp_path):
    method = Uniform(2, 1)
    verdict = judged(tmp_path, drifting(2, 1, shape=(96, 96), noise=4), method)
    assert method.given.isnan().any(-1).any(-1).tolist() == [False, True, False]
    # A blur of one pixel leaves 1/(4π) of white noise's variance, and there are two frames.
    assert verdict.pop("residual") == pytest.approx(4 / (2 * np.pi) ** 0.5, rel=0.2)
    assert verdict.pop("residual_no_motion") > 15
    assert "left-out" in verdict.pop("summary")
    assert verdict == {"level": "good", "notes": [], "converged": True, "share_seen": 1}


@pytest.mark.parametrize(
    ("images", "method", "level", "words"),
    [
        (NOISE, HornSchunck(), "bad", "explains nothing"),
        (NOISE[:2], HornSchunck(smoothness=0.3), "bad", "explains nothing"),
        (0 * NOISE, HornSchunck(), "bad", "no motion was measured"),
        (drifting(6, 0), Uniform(-6, 0), "bad", "explains nothing"),
        (drifting(0, 0, noise=2), HornSchunck(), "doubtful", "at rest"),
        (drifting(1, 0), Uniform(1, 0, converged=False), "doubtful", "not converged"),
        (drifting(1, 0, shape=(10, 12)), Uniform(1, 0), "doubtful", "could not be tried"),
        (
            np.concatenate([drifting(1, 0, seed=seed) for seed in (0, 1)]),
            Uniform(1, 0),
            "doubtful",
            "1 of 5 pairs, first from frame 2",
        ),
    ],
)
def test_the_summary_names_what_is_wrong(tmp_path, images, method, level, words):
    verdict = judged(tmp_path, images, method)
    assert verdict["level"] == level
    assert words in verdict["summary"]


def test_separate_pairs_are_judged_each_alone_and_the_share_seen_is_given(tmp_path):
    images = 1e-9 * np.concatenate([drifting(1, 0, frames=2, seed=seed) for seed in (0, 1)])
    images[:, :12] = np.nan
    verdict = judged(tmp_path, images, HornSchunck(), "pairs=true")
    assert (verdict["level"], verdict["share_seen"], verdict["converged"]) == ("good", 0.75, None)
    assert verdict["notes"] == ["75% of the fluid was seen, and the rest is filled in."]


def test_the_files_have_the_units_and_axes_of_the_flow_and_agree_with_python(tmp_path):
    whole = drifting(1, 0.5, frames=13)
    images = whole[:9].copy()
    images[4, 20:30, 20:40] = images[8, 10:20, 30:40] = np.nan
    options = ("stride=2", "dt=0.5", "pixel_size=0.1", "y_axis=up")
    judged(tmp_path, images, Uniform(1, 0.5), "forecast=2", "fill=true", *options)
    ahead, filled = (xarray.load_dataset(tmp_path / n) for n in ("forecast.nc", "filled.nc"))
    assert ahead.time.values.tolist() == [5, 6]
    assert ahead.attrs["format_version"] == filled.attrs["format_version"] == 1
    assert ahead.u.values == pytest.approx(0.2)
    assert ahead.v.values == pytest.approx(-0.1)
    assert float(ahead.u_std.mean()) == pytest.approx(0.01 * 0.1 / (2 * 0.5), rel=0.2)
    assert abs(ahead.image - whole[[10, 12]]).where(ahead.flag == 1).max() < 0.1
    assert (ahead.flag[1, 2:, :4] == 3).all()
    assert (ahead.flag[1, 2:, 4:] == 1).all()
    assert filled.image.values == pytest.approx(whole[:9:2], abs=0.1)
    assert (filled.flag == np.isnan(images[::2])).all()

    frames = torchassim.read(images, stride=2, dt=0.5, pixel_size=0.1, y_axis="up")
    flow = torchassim.assimilate(frames, Uniform(1, 0.5), device="cpu")
    with torch.device("meta"):  # A tensor that does not follow the input fails on first use.
        results = torchassim.forecast(frames, flow, 2, device="cpu")
        results = results, torchassim.fill_gaps(frames, flow, device="cpu")
    for stored, result in zip((ahead, filled), results, strict=True):
        xarray.testing.assert_allclose(stored, result, atol=0.01)
        assert stored.y.equals(flow.to_xarray().y)


def test_a_map_keeps_its_dates_its_cells_its_land_and_its_own_values(tmp_path):
    values = drifting(1, 0, frames=3).astype(float)
    values[1, 10:20, 10:20] = np.nan
    sea = np.ones((48, 64))
    sea[30:, :10] = 0
    data = xarray.Dataset(
        {"heat": (("time", "lat", "lon"), values), "sea": (("lat", "lon"), sea)},
        {
            "time": ("time", [0, 6, 12], {"units": "hours since 2020-01-01"}),
            "lat": ("lat", 45 - 0.1 * np.arange(48), {"units": "degrees_north"}),
            "lon": ("lon", 0.1 * np.arange(64), {"units": "degrees_east"}),
        },
    )
    options = ("variable=heat", "mask=sea", "spacing=2", "forecast=2", "fill=true")
    judged(tmp_path, data, Uniform(1, 0), *options)
    ahead, filled = (xarray.load_dataset(tmp_path / n) for n in ("forecast.nc", "filled.nc"))
    assert ahead.time.values[-1] == np.datetime64("2020-01-02")
    for result in (ahead, filled):
        assert result.lat.values == pytest.approx(data.lat[::2].values)
        assert (result.image.isnull() == (sea[::2, ::2] == 0)).all()
    assert abs(filled.image - values[:, ::2, ::2]).max() < 1e-4
    assert ahead.image[-1, :10, 1:].values == pytest.approx(values[2, :20:2, :-2:2], abs=6)


def test_a_still_background_stays_where_it_is():
    moving = drifting(2, 1, frames=10, noise=1)
    images = moving + drifting(0, 0, frames=1, seed=1)
    frames = torchassim.read(images[:8])
    ahead = torchassim.forecast(frames, torchassim.assimilate(frames, Uniform(2, 1)), 2)
    assert (ahead.image[-1] - images[-1])[6:, 6:].std() < 0.25 * moving.std()


def test_a_long_sequence_is_filled_and_a_lone_last_frame_is_forecast():
    times = [*range(22), 60]
    whole = spots(lambda z, n: z + times[n] / 2, frames=len(times), shape=(24, 24))
    images = whole.copy()
    images[1:20:2, 8:16, 8:16] = np.nan
    frames = torchassim.read(images, times=times, remove_still=False)
    flow = torchassim.assimilate(frames, Uniform(0.5, 0))
    assert torchassim.fill_gaps(frames, flow).image.values == pytest.approx(whole, abs=10)
    ahead = torchassim.forecast(frames, flow, 2)
    assert ahead.time.values.tolist() == [61, 62]
    assert ahead.image[1, :, 1:].values == pytest.approx(whole[-1, :, :-1], abs=0.1)


def test_a_failure_costs_neither_the_flow_nor_the_verdict(tmp_path, monkeypatch):
    def fail_late(self, piece):
        yield from add(self, piece)
        raise OSError("the disk is full")

    add = Filler.add
    monkeypatch.setattr(Filler, "add", fail_late)
    monkeypatch.setattr(Forecaster, "records", lambda *_: 1 / 0)
    job = job_for(tmp_path, drifting(1, 0), "method=horn_schunck", "forecast=1", "fill=true")
    verdict = write_results(job, tmp_path, "horn_schunck")["verdict"]
    assert [path.name for path in tmp_path.glob("f*.nc*")] == ["flow.nc"]
    assert verdict["level"] == "good"
    assert verdict["notes"][0] == "filled.nc could not be made: the disk is full."
    assert verdict["notes"][1].startswith("forecast.nc could not be made")


@pytest.mark.parametrize(
    "overrides", ["forecast=-1", "forecast=1.5", "fill=2", "forecast=1 pairs=true"]
)
def test_a_bad_key_is_refused_before_the_run(tmp_path, overrides):
    with pytest.raises(InputError, match=overrides.partition("=")[0]):
        job_for(tmp_path, drifting(1, 0, frames=4), *overrides.split())


def test_python_refuses_a_flow_that_is_not_that_of_the_frames():
    images = drifting(1, 0, frames=4)
    flow = torchassim.assimilate(images[:3], Uniform(1, 0))
    for frames, steps, words in (
        (torchassim.read(images), 1, "does not belong"),
        (torchassim.read(images[:3, :20]), 1, "does not belong"),
        (torchassim.read(images[:3], spacing=2), 1, "spacing=2"),
        (torchassim.read(images[:3]), 0, "steps=0"),
        (images[:3], 1, "torchassim.read"),
    ):
        with pytest.raises(InputError, match=words):
            torchassim.forecast(frames, flow, steps)
