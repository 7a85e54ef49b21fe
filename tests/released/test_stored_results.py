"""What a release has finished opens whole, and can be used again."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from omegaconf import OmegaConf
from released.user import command, errors

import torchassim

RESULT = Path("results/4dvar")
pytestmark = pytest.mark.usefixtures("stored")


@pytest.mark.parametrize("name", ["4dvar", "pf"])
def test_a_flow_opens_with_the_values_axes_and_settings_in_its_file(name):
    flow = torchassim.open(f"results/{name}")
    data = xarray.load_dataset(f"results/{name}/flow.nc")
    for key in ("time", "u", "v", "u_std", "v_std", "vorticity", "divergence", "flag"):
        np.testing.assert_array_equal(getattr(flow, key), data[key])
    assert list(flow.settings) == json.loads(data.attrs["chosen_settings"]) != []
    again = flow.to_xarray()
    xarray.testing.assert_equal(again, data)
    for key in data.variables:
        assert again[key].attrs.get("units") == data[key].attrs.get("units")


@pytest.mark.parametrize("name", ["vortices", "sources"])
def test_a_table_opens_with_every_row_and_column(name):
    table = getattr(torchassim.open("results/pf"), name)
    rows = np.genfromtxt(f"results/pf/{name}.csv", delimiter=",", names=True, ndmin=1)
    assert len(rows) > 0
    for column in rows.dtype.names:
        np.testing.assert_array_equal(table[column], rows[column])


def test_a_stored_flow_gives_its_stored_forecast_and_filled_frames_again():
    masks = {"mask": "vortex/mask.npy", "ignore": "vortex/ignore.npy"}
    frames, flow = torchassim.read("vortex/film.npy", stop=3, **masks), torchassim.open(RESULT)
    made = {
        "forecast.nc": torchassim.forecast(frames, flow, 1),
        "filled.nc": torchassim.fill_gaps(frames, flow),
    }
    for name, now in made.items():
        was = xarray.load_dataset(RESULT / name)
        assert set(was.variables) <= set(now.variables)
        xarray.testing.assert_equal(now.flag, was.flag)
        for key in {"image", "u", "v"} & set(was):
            assert abs(now[key] - was[key]).mean() < 0.05 * was[key].std()


def test_stored_files_serve_as_input():
    filled = torchassim.read(RESULT / "filled.nc", variable="image")
    vectors = torchassim.read(RESULT / "flow.nc")
    assert (len(filled), filled.shape) == (len(vectors), vectors.shape) == (3, (32, 32))


def test_resuming_a_finished_run_changes_nothing():
    before = (RESULT / "flow.nc").read_bytes(), (RESULT / "metrics.json").read_bytes()
    command(*OmegaConf.load(RESULT / ".hydra" / "overrides.yaml"), "resume=true")
    assert ((RESULT / "flow.nc").read_bytes(), (RESULT / "metrics.json").read_bytes()) == before


def test_a_run_is_repeated_from_its_stored_configuration(no_drawings):
    folder = str(RESULT.resolve() / ".hydra")
    command("--config-path", folder, "--config-name", "config", "output=again")
    assert torch.equal(torchassim.open("again").flag, torchassim.open(RESULT).flag)
    assert errors(Path("again")).mean() < 1.25 * errors(RESULT).mean()
    assert Path("again/forecast.nc").exists()


def test_a_trained_prior_loads_with_every_weight():
    was = torch.load("training/whole/prior.pt", weights_only=True)["network"]
    loaded = torchassim.LearnedPrior("training/whole/prior.pt").state_dict()
    for name, weights in was.items():
        assert any(key.endswith(name) and torch.equal(loaded[key], weights) for key in loaded)


def test_a_repeated_run_takes_keys_that_were_added_since(no_drawings):
    command("-cp", f"{RESULT}/.hydra", "output=again", "method.walls=slip", "probes=null", "stop=2")
    assert torchassim.open("again").settings[0]["walls"] == "slip"


def test_a_key_that_was_added_since_makes_it_another_run():
    with pytest.raises(AssertionError, match=r"method\.walls was null, and is no_slip"):
        command("-cp", f"{RESULT}/.hydra", "resume=true", "method.walls=no_slip")


def test_a_killed_training_is_resumed_from_the_keys_in_its_checkpoint():
    command("-cp", "training/killed/.hydra", "resume=true", name="torchassim-train")
    stored = (torch.load(f"training/{name}/prior.pt") for name in ("killed", "whole"))
    now, was = (prior["training"] for prior in stored)
    assert now == was | {"relative_error": pytest.approx(was["relative_error"], rel=0.01)}
