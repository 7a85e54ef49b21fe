"""The manual: its examples run as they stand, and it lists every key and every public name."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
from jobs import configured, run_into
from scenes import double_grid, drifting, random_state

import torchassim
from torchassim.fields.biot_savart import velocity_of

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
FILM = drifting(1, -0.5, frames=9)


def example(page, heading):
    section = (DOCS / page).read_text(encoding="utf-8").partition(f"# {heading}\n")[2]
    return re.search(r"```python\n(.*?)```", section, re.S)[1]


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """A folder with three frames, and their result."""
    folder = tmp_path_factory.mktemp("manual")
    np.save(folder / "rain.npy", FILM[:3])
    run_into(folder / "result", f"input={folder}/rain.npy", "export=[openpiv]")
    return folder


def outcome(tool, place, expression):
    """Run a tool's example in a process of its own, since importing these changes global state."""
    if find_spec(tool) is None:
        pytest.skip(f"no {tool}")
    code = f"{example('results.md', tool)}\nimport numpy\nnumpy.save('out.npy', {expression})"
    done = subprocess.run([sys.executable, "-c", code], cwd=place, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return np.load(place / "out.npy")


def test_pysteps_extrapolates_a_result_onto_the_frame_six_steps_later(place):
    nowcast = outcome("pysteps", place, "nowcast")
    error = (nowcast[5] - FILM[8])[8:-8, 12:-8]
    assert np.sqrt(np.mean(error**2)) < 0.1 * np.sqrt(np.mean((FILM[2] - FILM[8]) ** 2))


def test_pivpy_averages_an_export_and_finds_it_valid(place):
    mean = outcome("pivpy", place, "[mean.u.mean(), mean.v.mean(), piv.chc.min(), piv.sizes['t']]")
    assert mean == pytest.approx([1, 0.5, 1, 3], abs=0.02)


def test_the_python_example_finds_the_motion(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    names = {}
    exec(example("usage.md", "From Python"), names)
    assert float(names["flow"].u.mean()) == pytest.approx(1, abs=0.01)


def test_the_forecast_example_goes_on_from_the_last_frame(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    names = {}
    exec(example("forecasts.md", "Forecasts, times between frames, and filled gaps"), names)
    assert names["ahead"].time.values.tolist() == [4, 5, 6, 7, 8, 9]
    assert float(names["between"].u.mean()) == pytest.approx(1, abs=0.01)


def test_the_closure_example_gets_a_gradient():
    grid = double_grid()
    names = {"truth": velocity_of(random_state(grid, batch=(4,)), grid).float()}
    exec(example("learning.md", "A closure of the dynamics"), names)
    assert names["closure"].weight.grad.abs().min() > 0


def test_every_key_and_public_name_is_listed():
    text = (DOCS / "usage.md").read_text(encoding="utf-8")
    for name in (*configured(), *torchassim._HOMES):
        assert re.search(rf"^\|.*`\+?{name}[`(.]", text, re.M), name


def extension(heading, place, monkeypatch):
    monkeypatch.chdir(place)
    names = {"torch": torch, "torchassim": torchassim}
    exec(example("extending.md", heading), names)
    return names


def test_the_example_of_a_model_fits_and_gets_a_gradient(folder, monkeypatch):
    names = extension("A model", folder.parent, monkeypatch)
    assert float(names["flow"].u.mean()) == pytest.approx(1, abs=0.03)
    assert names["model"].rate.grad > 0  # The flow has no drag, so less of it would fit better.


def test_the_example_of_an_observation_draws_the_speed_to_its_own(folder, monkeypatch):
    flow = extension("An observation", folder.parent, monkeypatch)["flow"]
    assert flow.velocity[:, :, 15, 20].norm(dim=1).tolist() == pytest.approx([1.2] * 4, abs=0.02)


def test_the_example_of_a_prior_finds_the_motion(folder, monkeypatch):
    flow = extension("A prior", folder.parent, monkeypatch)["flow"]
    assert float(flow.u.mean()) == pytest.approx(1, abs=0.01)


def test_the_example_of_a_reader_keeps_the_images_and_their_times(tmp_path, monkeypatch):
    np.savez(tmp_path / "film.npz", images=FILM[:3], seconds=[0, 0.1, 0.2])
    frames = extension("A reader", tmp_path, monkeypatch)["frames"]
    flow = torchassim.assimilate(frames, torchassim.HornSchunck())
    assert float(flow.u.median()) == pytest.approx(1e-3, rel=0.02)


def test_the_example_of_a_method_finds_a_uniform_shift(folder, monkeypatch):
    names = extension("A method", folder.parent, monkeypatch)
    hidden = FILM[:3].copy()
    hidden[1, 10:14, 10:14] = np.nan  # The verdict hides pixels like this.
    for flow in (names["flow"], torchassim.assimilate(hidden, names["UniformShift"]())):
        assert flow.velocity.mean((0, 2, 3)).tolist() == pytest.approx([1, -0.5], abs=0.15)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_every_named_module_exists(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for module in re.findall(r"`([\w/]+\.py)`", text):
        folders = (DOCS.parent / name for name in ("torchassim", "tests", "scripts", "examples"))
        assert any(path for top in folders for path in top.rglob("*.py") if path.match(module)), (
            module
        )
