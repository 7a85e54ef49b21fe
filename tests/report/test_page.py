"""report.html, as a browser shows it."""

import base64
import io
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray
from browser import Browser
from jobs import run_into
from PIL import Image
from scenes import drifting, spots

import torchassim
from torchassim.flow import Flow
from torchassim.io.scene import within_mask
from torchassim.report import maps
from torchassim.report.digest import Curve, Digest
from torchassim.report.page import write_page
from torchassim.run.products import Products

MARKUP = "<img src=x onerror=window.ran=1><script>window.ran=1<!--\"'&amp;{{7*7}}"
VERDICT = {
    "level": "doubtful",
    "summary": "Half of it was </p> seen.",
    "notes": [MARKUP],
    "residual": 1.5,
    "residual_no_motion": None,
    "converged": False,
    "share_seen": 0.5,
}
METRICS = {"frames": 0, "seconds": 0, "device": "cpu", "torchassim_version": "0", "settings": []}


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("Chromium is not installed")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


def test_the_page_works_offline_and_keeps_the_users_text_as_text(browser, tmp_path, monkeypatch):
    turning = spots(lambda z, time: z * np.exp(0.03j * time), frames=4)
    unit = "</text></svg></script><b>"
    coordinates = {
        "time": ("time", np.arange(4.0), {"units": unit}),
        "y": ("y", -2.0 * np.arange(48), {"units": unit}),
        "x": ("x", 2.0 * np.arange(64), {"units": unit}),
    }
    source = tmp_path / f"{MARKUP}.nc"
    xarray.Dataset({"dye": (("time", "y", "x"), turning)}, coordinates).to_netcdf(source)
    monkeypatch.setattr(Products, "finish", lambda _: {"verdict": VERDICT})
    run_into(tmp_path / "result", f"input={source}", "method.members=8", method="wenkf")
    page = (tmp_path / "result" / "report.html").rename(tmp_path / "alone.html")
    browser.open(page)

    text = browser.value("document.body.innerText")
    assert text.startswith("Verdict: doubtful\n\nHalf of it was </p> seen.")
    assert all(part in text for part in (f"wenkf on {MARKUP}.nc", f"x ({unit})", "50%"))
    assert "with no motion" not in browser.value("verdict.innerText")
    assert browser.value("[window.ran, document.querySelectorAll('img, b').length]") == [None, 0]
    titles = browser.value("[...document.querySelectorAll('h2, h3')].map(h => h.innerText)")
    assert set(titles) >= {
        *("Flow over the frames", "Vorticity", "Divergence", "Error bars", "Residual"),
        *("Mean flow", "Turbulence intensity", "Energy spectrum", "Innovation", "Settings chosen"),
    }

    # The fluid turns clockwise on the screen. With y up that is negative, and so blue.
    assert "Red turns anticlockwise" in text
    box = browser.value("vorticity.querySelector('image').getBoundingClientRect().toJSON()")
    clip = {key: box[key] for key in ("x", "y", "width", "height")} | {"scale": 1}
    shot = browser.call("Page.captureScreenshot", clip=clip)["data"]
    red, _, blue = np.array(Image.open(io.BytesIO(base64.b64decode(shot))).convert("RGB")).T
    assert np.median(blue) > np.median(red) + 50
    ticks = browser.value("[...vorticity.querySelectorAll('.bar g text')].map(t => +t.textContent)")
    assert ticks == [-tick for tick in reversed(ticks)]
    assert 0.03 <= ticks[-1] < 0.1

    browser.value("void (window.label = document.getElementById('when'))")
    state = "[label.value, image.querySelector('image').href.baseVal]"
    before = browser.value(f"slider.focus(), {state}")
    browser.press("ArrowLeft", 37)
    after = browser.value(state)
    assert (before[0], after[0]) == (f"frame 2, 2 {unit}", f"frame 1, 1 {unit}")
    assert before[1] != after[1]
    moved = "new MutationObserver(() => done(label.value)).observe(label, {childList: true})"
    playing = f"new Promise(done => {{ {moved}; document.getElementById('play').click() }})"
    assert browser.value(playing) == before[0]

    assert browser.heard("Runtime.exceptionThrown", "Log.entryAdded") == []
    asked = {event["request"]["url"] for event in browser.heard("Network.requestWillBeSent")}
    assert [url.partition(":")[0] for url in asked if not url.startswith("data:")] == ["file"]


def record(time, velocity, **more):
    """Return a piece of one record with this velocity (2, y, x)."""
    zero = torch.zeros(1, *velocity.shape[1:])
    fields = {"vorticity": zero, "divergence": zero, "flag": zero.to(torch.int8)} | more
    return Flow(time=torch.tensor([time]), velocity=velocity[None], **fields)


def uniform(u, v, shape=(48, 64)):
    return torch.tensor([u, v], dtype=torch.float32)[:, None, None].expand(2, *shape)


def digest_of(frames, images=True):
    units = frames.scene.units
    return Digest(frames.record_times, frames.shape, units, frames if images else None)


def test_a_still_flow_without_images_error_bars_or_verdict_has_a_page(browser, tmp_path, images):
    digest = digest_of(torchassim.read(images[:2]), images=False)
    for time in range(2):
        digest.add(record(time, uniform(0, 0)))
    write_page(digest, "still \udcff", METRICS, {}, tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    shown = browser.value("[...document.querySelectorAll('.map')].map(map => map.id)")
    assert shown == ["speed", "vorticity", "divergence", "mean"]
    text = browser.value("document.body.innerText")
    assert all(part in text for part in ("No verdict", "no error bars", "no energy spectrum"))
    assert browser.heard("Runtime.exceptionThrown", "Log.entryAdded") == []


def test_a_long_run_of_noise_stays_under_20_mb(tmp_path):
    """Noise is what compresses worst. Larger frames are reduced to the size of these."""
    noise = torch.randn(64, 320, 320, generator=torch.Generator().manual_seed(0))
    digest = digest_of(torchassim.read(noise[:60]))
    for time in range(60):
        a, b = noise[time : time + 2], noise[time + 2 : time + 4]
        digest.add(record(time, a, vorticity=b[:1], divergence=b[1:], velocity_std=b[None].abs()))
    metrics = METRICS | {"settings": [{"frames": [n, n + 1]} for n in range(10**5)]}
    write_page(digest, "noise", metrics, {"times": [*range(10**6)]}, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(text.encode()) < 20e6
    slides = json.loads(re.search(r'application/json">(.*?)</script>', text)[1])
    assert (slides["times"][0], slides["times"][-1]) == ("frame 0", "frame 59")
    assert [len(shown["pictures"]) for shown in slides["maps"].values()] == [50] * 6


@pytest.mark.parametrize("shape", [(16384, 16384), (8, 16384)])
def test_the_slides_do_not_grow_with_the_run(images, shape):
    digest = Digest(range(10**6), shape, torchassim.read(images).scene.units, None)
    assert 0 < digest.reduced(torch.zeros(8, 8)).numel() < 110_000


def test_a_long_curve_keeps_even_points_and_both_ends():
    curve = Curve()
    for step in range(10_007):
        curve.add(step, 0)
    steps = np.array(curve.points)[:, 0]
    assert (steps[0], steps[-1]) == (0, 10_006)
    assert 200 <= len(steps) <= 401
    assert len(set(np.diff(steps[:-1]))) == 1


@pytest.mark.parametrize("options", [{}, {"stride": 2}, {"pairs": True}])
def test_the_true_flow_leaves_little_residual_in_each_slide(options):
    film = drifting(1, -0.5, frames=6)
    frames = torchassim.read(film, **options)
    digest = digest_of(frames)
    for time in frames.record_times:
        digest.add(record(time, uniform(1, -0.5)))
    for slide in digest.slides:
        assert slide.figures["residual"] < 0.1 * slide.figures["residual_no_motion"]
        np.testing.assert_allclose(slide.fields["image"], film[int(slide.time)], rtol=1e-5)


def test_arrows_point_as_the_screen_moves_and_speeds_have_the_users_units(images):
    frames = torchassim.read(images, pixel_size=0.01, dt=0.5, y_axis="up")
    digest = digest_of(frames, images=False)
    digest.add(record(0, uniform(3, -4)))
    speed = maps.animated_maps(digest)[0]
    assert (speed.unit, speed.colours.scale.high) == ("metres per second", pytest.approx(0.1))
    across, down = map(float, re.search(r"l(\S+) (\S+?)m", speed.arrows[0]).groups())
    assert across > 0
    assert down / across == pytest.approx(-4 / 3, rel=0.02)


def test_what_a_moving_mask_hides_is_left_out_of_the_mean(images):
    fluid = np.ones((2, 48, 64), bool)
    fluid[1, :, 32:] = False
    frames = torchassim.read(images[:2], mask=fluid)
    digest, first = digest_of(frames), record(0, uniform(1, 0))
    for piece in (first, replace(first, time=torch.tensor([1]), velocity=3 * first.velocity)):
        digest.add(within_mask(piece, frames))
    assert digest.velocity.mean[0, 0, [0, -1]].tolist() == [2, 1]
    np.testing.assert_array_equal([slide.fluid for slide in digest.slides], fluid)
