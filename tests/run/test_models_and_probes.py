"""A user's model, closure and probes, from the command line to the result."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray
from jobs import configured, refusal
from released.program import write_flo
from released.user import command
from scenes import drifting

import torchassim

pytestmark = pytest.mark.usefixtures("mine")
DRAG = "+method.dynamics._target_=mine.Drag"
FIT = "method.outer_loops=1 method.inner_loops=4 method.error_bars=false method.grid_spacing=6"
FILTER = "method.members=6 method.levels=1 method.grid_spacing=6"
LIGHT = dict.fromkeys(("4dvar", "4dvar_fast", "4dvar_motion", "4dvar_pseudo_image"), FIT)
LIGHT |= dict.fromkeys(("enkf", "wenkf"), FILTER)


def light(method):
    return ["input=film.npy", f"method={method}", *LIGHT[method].split()]


def forecast_speeds(folder):
    return xarray.load_dataset(Path(folder, "forecast.nc")).u.mean(("y", "x")).values


@pytest.mark.parametrize("method", LIGHT)
def test_a_model_in_the_current_folder_is_fitted_and_makes_the_forecast(method):
    assert configured(f"method={method}").method.dynamics is None
    command(*light(method), DRAG, "+method.dynamics.beta=0.1", "forecast=2", "output=out")
    assert torchassim.open("out").settings[-1]["dynamics"] == "mine.Drag"
    first, second = forecast_speeds("out")
    assert second / first == pytest.approx(np.exp(-0.1), rel=0.01)


def test_a_model_is_swept_over_resumed_and_repeated(capsys):
    keys = *light("4dvar"), DRAG, "forecast=2"
    command("-m", *keys, "+method.dynamics.beta=0,0.2", "output=sweep")
    ratios = [np.divide(*forecast_speeds(f"sweep/{job}")[::-1]) for job in "01"]
    assert ratios == pytest.approx([1, np.exp(-0.2)], rel=0.01)

    command(*keys, "+method.dynamics.beta=0.2", "output=sweep/1", "resume=true")
    assert "already holds the whole result" in capsys.readouterr().out
    changed = refusal("-cp", "sweep/1/.hydra", "resume=true", "method.dynamics.beta=0.3")
    assert "method.dynamics.beta was 0.2, and is 0.3" in changed
    command("-cp", "sweep/1/.hydra", "output=again")
    assert torchassim.open("again").velocity.equal(torchassim.open("sweep/1").velocity)

    from run.mine import Drag

    frames, flow = torchassim.read("film.npy"), torchassim.open("again")
    ahead = torchassim.forecast(frames, flow, 2, dynamics=Drag(0.2))
    assert ahead.u.mean(("y", "x")).values == pytest.approx(forecast_speeds("again"), rel=1e-4)


def test_the_forecast_gets_the_closure_and_the_viscosity(monkeypatch):
    given = []
    monkeypatch.setattr("torchassim.run.products.Forecaster", lambda _, *model: given.append(model))
    keys = "+method.closure._target_=mine.Damping", "method.viscosity=0.2", "forecast=1"
    command(*light("4dvar"), *keys, "method.dynamics=navier_stokes", "output=out")
    ((dynamics, viscosity, closure),) = given
    assert (dynamics, viscosity, type(closure).__name__) == (None, 0.2, "Damping")


def test_velocity_fields_are_handed_over_with_the_model():
    write_flo(Path("flo"), np.ones((3, 2, 12, 12)))
    command("input=flo", DRAG, "output=out")
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert (metrics["method"], metrics["settings"][0]["dynamics"]) == ("4dvar_motion", "mine.Drag")


def write_probes(path, u):
    """Three readings at one point, with no v."""
    Path(path).write_text("time,x,y,u,v,std\n" + "".join(f"{t},8,12,{u},,0.01\n" for t in range(3)))


def test_probes_correct_the_flow_where_no_tracer_is_seen_and_count_by_their_content(capsys):
    images = drifting(1, 0.5, shape=(24, 48), noise=1)
    images[..., :20] = np.nan
    np.save("film.npy", images)
    write_probes("a=[1].csv", 1.3)
    keys = "input=film.npy", "method.rotational.rms=0.3", "method.rotational.length=8", "output=out"
    command(*keys, "probes=a=[1].csv")
    assert float(torchassim.open("out").u[1, 12, 8]) == pytest.approx(1.3, abs=0.05)

    Path("a=[1].csv").rename("moved.csv")
    command(*keys, "probes=moved.csv", "resume=true")
    assert "already holds the whole result" in capsys.readouterr().out
    write_probes("moved.csv", 1.2)
    assert "probes is not the same file" in refusal(*keys, "probes=moved.csv", "resume=true")
    assert "probes was a=[1].csv, and is null" in refusal(*keys, "resume=true")


def test_probes_on_a_simulation_leave_the_baseline_to_the_images():
    write_probes("probes.csv", 0)
    size = "simulation.height=24", "simulation.width=24", "simulation.frames=3"
    keys = *size, "simulation.flow=source", *FIT.split()
    command("-m", *keys, "probes=probes.csv", "output=probed")
    command("-m", *keys, "output=plain")
    probed, plain = (json.loads(Path(n, "0/metrics.json").read_text()) for n in ("probed", "plain"))
    assert probed["horn_schunck_error"] == plain["horn_schunck_error"]
    assert probed["error"] != plain["error"]
