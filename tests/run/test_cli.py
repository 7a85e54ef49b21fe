"""The command, run in a folder of its own. test_batch.py runs it in processes of their own."""

import csv
import json
from dataclasses import fields

import numpy as np
import pytest
import xarray
from jobs import configured, contents, refusal
from PIL import Image
from released.user import command
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchassim import (
    EnKF,
    FourDVar,
    HornSchunck,
    InputError,
    ParticleFilter,
    StochasticLucasKanade,
    VortexFit,
    WEnKF,
)
from torchassim.experiments.simulation import Simulation
from torchassim.run.overrides import refuse_misspelt, unknown_key


@pytest.fixture(autouse=True)
def _in_the_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_main_job_writes_a_whole_result_and_never_replaces_one_unasked(folder, tmp_path):
    name = "été [1] a=b, $x^$"
    folder.rename(tmp_path / name)
    np.save(tmp_path / "truth.npy", np.ones((4, 2, 48, 64)) * [[[1]], [[-0.5]]])
    command(f"input={name}", "output=2024_01_02", "truth=truth.npy")
    result = tmp_path / "2024_01_02"
    assert {path.name for path in tmp_path.iterdir()} == {name, "truth.npy", result.name}
    flow = xarray.load_dataset(result / "flow.nc")
    assert (float(flow.u.mean()), float(flow.v.mean())) == pytest.approx((1, -0.5), abs=0.01)
    assert json.loads(flow.attrs["configuration"])["input"] == name
    metrics = json.loads((result / "metrics.json").read_text())
    assert metrics["error"] < 0.01
    assert metrics["settings"][0]["frames"] == [0, 3]
    assert Image.open(result / "flow.png").width > 1000
    assert f"<h1>4dvar on {name}</h1>" in (result / "report.html").read_text(encoding="utf-8")
    events = EventAccumulator(str(result / "tensorboard")).Reload()
    assert len(events.Scalars("cost/data")) > 3
    assert {"fields/velocity", "fields/vorticity"} <= set(events.Tags()["images"])

    before = contents(result)
    assert result / ".hydra" / "config.yaml" in before
    again = [f"input={name}", "output=2024_01_02", "method=horn_schunck"]
    assert "overwrite=true" in refusal(*again)
    assert contents(result) == before
    command(*again, "overwrite=true")
    assert not set(before) & set((result / "tensorboard").iterdir())
    assert json.loads((result / "metrics.json").read_text())["method"] == "horn_schunck"


def test_the_command_writes_units_and_scores_in_pixels(folder, tmp_path, capsys):
    np.save(tmp_path / "truth.npy", np.ones((4, 2, 48, 64)) * [[[0.2]], [[0.1]]])
    options = "pixel_size=2e-3 dt=0.01 y_axis=up spacing=2 roi=[8,4,48,40] pairs=true missing=0"
    options += " export=flo,openpiv"
    command("input=frames", "output=o", "truth=truth.npy", "method=slk", *options.split())
    assert "could not be made" not in capsys.readouterr().err
    assert [len(list((tmp_path / "o" / name).iterdir())) for name in ("flo", "openpiv")] == [2, 2]
    flow = xarray.load_dataset(tmp_path / "o" / "flow.nc")
    assert (float(flow.u.mean()), float(flow.v.mean())) == pytest.approx((0.2, 0.1), rel=0.02)
    assert flow.u.shape == (2, 20, 24)
    assert flow.time.values == pytest.approx([0.005, 0.025])
    assert json.loads((tmp_path / "o" / "metrics.json").read_text())["error"] < 0.03


@pytest.mark.parametrize(
    ("key", "method", "meant"),
    [("pixelsize", "4dvar", "pixel_size"), ("members", "wenkf", "method.members")],
)
def test_an_unknown_key_is_answered_with_the_nearest(key, method, meant):
    assert f"Did you mean {meant}?" in unknown_key(key, [f"method={method}"])


def test_a_plus_hides_no_misspelt_key_and_select_needs_none():
    with pytest.raises(InputError, match="Did you mean pixel_size"):
        refuse_misspelt(["+select.depth=0", "+pixelsize=1"])
    assert (
        configured("select.depth=2").select == configured("+select.depth=2").select == {"depth": 2}
    )


def test_with_no_input_it_scores_a_simulation_beside_the_baseline(tmp_path, capsys, no_drawings):
    command()
    printed = capsys.readouterr().out
    (file,) = tmp_path.glob("outputs/*/*/metrics.json")
    metrics = json.loads(file.read_text())
    assert metrics["error"] < metrics["horn_schunck_error"] / 2
    assert f"{metrics['error']:.4f}" in printed
    assert f"{metrics['horn_schunck_error']:.4f}" in printed


def test_a_filter_writes_its_error_bars_and_its_health(folder, tmp_path):
    command("input=frames", "output=result", "method=wenkf", "method.members=8")
    flow = xarray.load_dataset(tmp_path / "result" / "flow.nc")
    for name in ("u_std", "v_std"):
        assert flow[name].dims == ("time", "y", "x")
        assert 0 < flow[name].min() < flow[name].median() < 0.05
    events = EventAccumulator(str(tmp_path / "result" / "tensorboard")).Reload()
    for name in ("spread", "innovation", "effective_sample_size"):
        assert len(events.Scalars(f"filter/{name}")) == 4
    assert {"fields/velocity", "fields/spread"} <= set(events.Tags()["images"])


def test_the_experiment_compares_the_methods_over_time(tmp_path):
    size = ["simulation.height=64", "simulation.width=64", "simulation.frames=7"]
    command("experiment=beyou_turbulence", "experiment.settled=3", "output=o", *size)
    with (tmp_path / "o" / "errors.csv").open() as file:
        errors = {
            (r["method"], r["frame"]): float(r["velocity error"]) for r in csv.DictReader(file)
        }
    assert len(errors) == 5 * 7
    for name in ("WEnKF, 1 level", "WEnKF, 3 levels", "4D-Var"):
        assert errors[name, "5"] < errors["SLK", "5"]
        assert name in (tmp_path / "o" / "table.md").read_text()
    assert all(
        Image.open(tmp_path / "o" / f"{n}.png").width > 1000 for n in ("errors", "vorticity")
    )


def test_each_job_of_a_sweep_has_its_own_folder(folder, tmp_path, no_drawings):
    command("--multirun", "input=frames", "output=sweep", "method=horn_schunck", "start=0,1")
    flows = [xarray.load_dataset(tmp_path / "sweep" / job / "flow.nc") for job in "01"]
    assert [flow.sizes["time"] for flow in flows] == [4, 3]


@pytest.mark.parametrize(
    "path",
    ["2024_01_02", "a=b", "x,y", "[1]/*.png", "it's", "${HOME}", r"a\${b}", "C:\\run\\", "1e3"],
)
def test_a_path_reaches_the_configuration_as_typed(path):
    config = configured(f"input={path}", f"probes={path}")
    assert config.input == config.probes == path


@pytest.mark.parametrize(
    ("override", "key", "kind"),
    [
        ("method=4dvar", "method", FourDVar),
        ("method=horn_schunck", "method", HornSchunck),
        ("method=slk", "method", StochasticLucasKanade),
        ("method=enkf", "method", EnKF),
        ("method=wenkf", "method", WEnKF),
        ("method=vortex_fit", "method", VortexFit),
        ("method=pf", "method", ParticleFilter),
        ("seed=0", "simulation", Simulation),
    ],
)
def test_every_setting_has_a_key(override, key, kind):
    assert set(configured(override)[key]) == {"_target_", *(field.name for field in fields(kind))}
