"""A user's program, written against the manual of release 0.1.0 (commit a8f89cc).

It must run unchanged on every later release: when it fails, mend the package and not this file.
`python program.py` runs all its steps, each of which gets an empty folder. The film is a pattern
that moves by a known shift, so every expected value is exact.
"""

import math
import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch
import torch.nn.functional as F
import xarray
from PIL import Image
from torch import nn

import torchassim
from torchassim.experiments.base import Comparison, configured_as
from torchassim.methods.base import UNKNOWN_STD, Method, Observer, State, flow_at
from torchassim.methods.variational.windows import Solved, in_windows, plan_windows, windows_of

SHIFT = (0.6, -0.3)
"""u and v of the film, in pixels per frame."""


def film(times=range(3), rows=24, columns=24):
    """Return grey levels (time, y, x): a sum of random waves, with a little noise."""
    random = np.random.default_rng(0)
    (kx, ky), phase = random.uniform(-0.9, 0.9, (2, 40)), random.uniform(0, 2 * np.pi, 40)
    t, y, x = (a[..., None] for a in np.meshgrid(times, range(rows), range(columns), indexing="ij"))
    waves = np.cos(kx * (x - SHIFT[0] * t) + ky * (y - SHIFT[1] * t) + phase).sum(-1)
    return (128 + 7 * waves + random.normal(0, 1, waves.shape)).astype("float32")


def write_flo(folder, velocities):
    """Write velocities (time, 2, y, x) in Middlebury's format."""
    folder.mkdir()
    for number, velocity in enumerate(np.asarray(velocities, "<f4")):
        header = b"PIEH" + np.array(velocity.shape[:0:-1], "<i4").tobytes()
        (folder / f"{number}.flo").write_bytes(header + velocity.transpose(1, 2, 0).tobytes())


def uniform_vectors(folder):
    write_flo(folder / "flo", np.broadcast_to(np.reshape(SHIFT, (2, 1, 1)), (3, 2, 16, 16)))
    return torchassim.read(folder / "flo")


def expect_shift(flow, shift=SHIFT):
    """The median velocity must be right to a fifth of the speed."""
    found = flow.u.nanmedian().item(), flow.v.nanmedian().item()
    assert math.dist(found, shift) < 0.2 * math.hypot(*shift), (found, shift)


# Priors and a closure of the user's own.


class SharpEdges(nn.Module):
    calls = 0

    def __init__(self, weight=0.1):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(weight), requires_grad=False)

    def energy(self, state, fitted):
        assert isinstance(fitted, torchassim.Gaussian)
        assert not self.training
        self.calls += 1
        slopes = fitted.vorticity(state).diff(dim=-1) / fitted.spacing[1]
        assert fitted.velocity(state).shape[:2] == (len(state), 2)
        return fitted.energy(state) + self.weight * (slopes.square() + 1e-4).sqrt().sum((1, 2))


class Narrower:
    calls = 0

    def score(self, velocity, fitted):
        self.calls += 1
        return 1.2 * fitted.score(velocity)


class Wiener:
    calls = 0

    def denoise(self, noisy, noise, fitted):
        self.calls += 1
        if fitted.information is not None:
            assert fitted.information.shape == (len(noisy), 3, *noisy.shape[2:])
        return fitted.denoise(noisy, 1.1 * noise)


class Drag(nn.Module):
    calls = 0

    def __init__(self, rate=0.01):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(rate))

    def forward(self, vorticity, spacing):
        assert vorticity.shape[1:-2] == (1,)
        assert spacing > 0
        self.calls += 1
        return -self.rate * vorticity


# Methods and an experiment of the user's own.


def lucas_kanade(first, second):
    """Return the displacement (2, y, x) by least squares in squares of 9 pixels."""
    pair = F.avg_pool2d(torch.stack([first, second]), 3, 1, 1, count_include_pad=False)
    dy, dx = torch.gradient(pair.mean(0))
    change = pair[1] - pair[0]
    products = torch.stack([dx * dx, dx * dy, dy * dy, dx * change, dy * change]).nan_to_num()
    xx, xy, yy, xt, yt = F.avg_pool2d(products, 9, 1, 4)
    return torch.stack([xy * yt - yy * xt, xy * xt - xx * yt]) / (xx * yy - xy * xy + 1e-3)


def kinematics_of(velocity):
    """Return u, v, vorticity and divergence (time, 4, y, x)."""
    dy, dx = torch.gradient(velocity, dim=(2, 3))
    return torch.stack([*velocity.unbind(1), dx[:, 1] - dy[:, 0], dx[:, 0] + dy[:, 1]], dim=1)


def measured(frames, first):
    interval = frames.intervals()[first // (1 + frames.paired)]
    return lucas_kanade(*frames.load(first, first + 2)) / interval


class Recursive:
    """Averages each pair's measurement with the estimate before it, and keeps its own state."""

    def estimate(self, frames, observer: Observer, generator):
        state: State = observer.resumed() or {"next": 0, "velocity": measured(frames, 0)}
        for number in range(state["next"], len(frames)):
            velocity = (state["velocity"] + measured(frames, min(number, len(frames) - 2))) / 2
            kinematics, std = kinematics_of(velocity[None]), torch.full_like(velocity, UNKNOWN_STD)
            observer.progress(number, "averaging")
            observer.iteration({"fit/speed": float(velocity.abs().mean())}, kinematics[0], std)
            observer.checkpoint(state := {"next": number + 1, "velocity": velocity})
            yield flow_at(frames, number, kinematics, settings={"weight": 0.5}, std=std[None])


@dataclass(frozen=True)
class Windowed:
    """Gives a window one flow. Its random numbers show whether the generator is restored."""

    takes_pairs: ClassVar[bool] = True
    window: int = 3
    overlap: int = 1

    def estimate(self, frames, observer, generator):
        def solve(window):
            firsts = window[::2] if frames.paired else window[:-1]
            velocity = torch.stack([measured(frames, first) for first in firsts]).mean(0)
            count = len(window) // (1 + frames.paired)
            noise = torch.randn(count, *velocity.shape, generator=generator)
            settings = {"paired": frames.paired, "frames": len(frames)}
            return Solved(kinematics_of(velocity + 0.01 * noise), settings)

        windows = windows_of(frames, self.window, self.overlap)
        return in_windows(windows, solve, partial(flow_at, frames), observer, generator)


class Still:
    """Finds no motion, builds its own `Flow`, and notes the frames that it is given."""

    def __init__(self, **attributes):
        vars(self).update(attributes, given=[])

    def estimate(self, frames, observer, generator):
        self.given.append((list(frames.times), frames.shape))
        zero = torch.zeros(len(frames), *frames.shape)
        yield torchassim.Flow(
            time=torch.tensor(frames.times),
            velocity=torch.stack([zero, zero], dim=1),
            vorticity=zero,
            divergence=zero,
            flag=zero.to(torch.int8),
        )


class ShortOfMemory(Recursive):
    """Runs out of memory at frame 5, and needs three frames to settle when it starts again."""

    lead = 3

    def __init__(self):
        self.starts = []

    def estimate(self, frames, observer, generator):
        self.starts.append(frames.times[0])
        for flow in super().estimate(frames, observer, generator):
            if len(self.starts) == 1 and flow.time[0] == 5:
                raise MemoryError
            yield flow


class KeepVectors:
    takes_vectors = True

    def estimate(self, frames, observer, generator):
        yield flow_at(frames, 0, kinematics_of(frames.load_vectors()))


class TiledFourDVar(torchassim.FourDVar):
    """Claims so much memory that a frame of over 2048 pixels comes in tiles."""

    bulk = 1024


@dataclass(frozen=True)
class AgainstRecursive(Comparison):
    def methods(self, configured: Method):
        return {"given": configured_as(torchassim.HornSchunck, configured), "mine": Recursive()}

    def remark(self):
        return "An experiment of my own."


# Every method, with each of its settings.

SPECTRUM = torchassim.Spectrum(rms=0.5, length=10, slope=3)
ERROR = torchassim.Spectrum(0.05, 10, 3)
GRID = {"grid_spacing": 6, "margin": 12, "rotational": SPECTRUM}
MODEL = GRID | {"dynamics": "navier_stokes", "viscosity": 0.05, "divergent": ERROR}
MODEL |= {"rotational_error": ERROR, "divergent_error": ERROR}
IMAGES = {"noise": 1.5, "smoothing": 0.7, "background": 8, "diffusion": 0}
LOOPS = {"window": 4, "overlap": 1, "outer_loops": 1, "inner_loops": 4, "error_bars": True}
FIT = MODEL | LOOPS | {"tolerance": 2, "coarsening": 1.2}
FILTER = MODEL | IMAGES | {"members": 6, "levels": 1, "window": 2, "window_ratio": 0.5}
VORTICES = {"vortices": 1, "sources": 1, "limit": 4, "observation": "brightness", "grid_spacing": 6}
SAMPLING = {"samples": 20, "proposal": "guided", "region": 2, "directions": 2, "substeps": 2}
SAMPLING |= {"random_walk": 0.1, "circulation_change": 0.01, "radius_change": 0.01, "between": 1}
MOTION = {"estimator": "horn_schunck", "estimator_weights": None, "scheme": "central"}
PSEUDO_IMAGE = {"box": "open", "modes": None, "sources": False, "noise": 1}
SETTINGS = {
    "FourDVar": FIT | IMAGES | {"observation": "brightness"},
    "FourDVarFast": FIT | IMAGES | {"observation": "continuity", "dynamics": "persistence"},
    "FourDVarMotion": FIT | MOTION | {"noise": 0.1, "blur": 1, "time_scale": 1},
    "FourDVarPseudoImage": GRID | LOOPS | PSEUDO_IMAGE,
    "EnKF": FILTER | {"observation": "slk", "localisation": False, "inflation": False},
    "WEnKF": FILTER | {"observation": "images", "tempering": True},
    "StochasticLucasKanade": {"window": 3, "window_ratio": 0.5, "iterations": 1},
    "HornSchunck": {"smoothness": 2, "warps": 2, "iterations": 8},
    "VortexFit": VORTICES,
    "ParticleFilter": VORTICES | SAMPLING,
}


def method(name, **changes):
    return getattr(torchassim, name)(**SETTINGS[name] | changes)


def takes_its_settings(name, _):
    chosen = method(name)
    assert all(getattr(replace(chosen), key) == value for key, value in SETTINGS[name].items())
    flow = torchassim.assimilate(film(), chosen, device="cpu", seed=1)
    expect_shift(flow)
    assert flow.time.tolist() == ([0, 0.5, 1, 1.5, 2] if name == "ParticleFilter" else [0, 1, 2])
    assert (flow.velocity_std is None) == (name == "HornSchunck")
    assert (flow.image is not None) == (name == "FourDVarPseudoImage")
    assert (flow.vortices is not None) == (name in ("VortexFit", "ParticleFilter"))
    for table, strength in ((flow.vortices, "circulation"), (flow.sources, "flux")):
        columns = ["x", "y", strength, "radius"]
        assert table is None or {*table} >= {"time", "id", *columns, *(f"{c}_std" for c in columns)}


def takes_a_prior_and_a_closure(name, form, _):
    parts = {"prior": form()} | ({} if name == "FourDVarPseudoImage" else {"closure": Drag()})
    expect_shift(torchassim.assimilate(film(), method(name, **parts)))
    assert all(part.calls for part in parts.values())


def the_learned_prior_reports_its_weight(_):
    prior = torchassim.LearnedPrior(weights=None)
    flow = torchassim.assimilate(film(), method("FourDVar", prior=prior, error_bars=False))
    expect_shift(flow)
    assert 0 <= flow.settings[0]["prior_weight"] <= 1
    assert flow.u_std is None


def the_first_example_runs_and_its_flow_has_every_member(folder):
    for number, image in enumerate(film(range(2))):
        Image.fromarray(image.clip(0, 255).astype("uint8")).save(folder / f"im{number}.png")
    frames = torchassim.read(str(folder))
    assert isinstance(frames, torchassim.Frames)
    assert (len(frames), frames.shape, list(frames.times)) == (2, (24, 24), [0, 1])
    flow = torchassim.assimilate(frames).to("cpu")
    expect_shift(flow)
    assert flow.velocity.shape == flow.velocity_std.shape == (2, 2, 24, 24)
    assert flow.settings[0]["noise"] > 0
    data = flow.to_xarray()
    for name in ("time", "u", "v", "u_std", "v_std", "vorticity", "divergence", "flag"):
        assert np.array_equal(data[name], getattr(flow, name))


def read_takes_frames_masks_and_units(_):
    images, (mask, ignore) = film(range(7), 28, 32), np.ones((2, 28, 32), bool)
    mask[4:6, 4:6], ignore[12:14, 12:14], images[:, 20:22, 20:22] = False, False, -1
    frames = torchassim.read(
        images, start=1, stop=6, stride=2, times="even", pairs=False,
        mask=mask, ignore=ignore, missing=-1, remove_still=False, roi=[0, 0, 28, 24],
        pixel_size=0.01, dt=0.5, y_axis="up", spacing=2,
    )  # fmt: skip
    flow = torchassim.assimilate(frames=frames, method=torchassim.HornSchunck())
    assert (list(frames.times), flow.u.shape) == ([1, 3, 5], (3, 12, 14))
    assert flow.flag[0].diagonal()[[0, 2, 6, 10]].tolist() == [0, 2, 1, 1]
    assert torch.equal(flow.u.isnan(), flow.flag == 2)
    expect_shift(flow, (0.02 * SHIFT[0], -0.02 * SHIFT[1]))


def read_takes_xarray_and_refuses_bad_input(folder):
    layers = np.stack([film()[::-1], film()], axis=1)
    data = xarray.Dataset(dict.fromkeys(("dye", "heat"), (("time", "depth", "y", "x"), layers)))
    frames = torchassim.read(source=data, variable="dye", select={"depth": 1})
    expect_shift(torchassim.assimilate(frames, torchassim.HornSchunck()))
    assert issubclass(torchassim.InputError, ValueError)
    for mistake in (torchassim.read, torchassim.open, lambda _: torchassim.FourDVar(window=0)):
        try:
            mistake(folder / "absent")
        except torchassim.InputError:
            continue
        raise AssertionError(f"{mistake} took bad input")


def velocity_fields_are_cleaned(folder):
    cleaner = method("FourDVarMotion", estimator="slk", scheme="spectral")
    expect_shift(torchassim.assimilate(uniform_vectors(folder), cleaner))


def track_follows_a_camera(_):
    mask, ignore = np.ones((2, 24, 24), bool)
    mask[0, 0], ignore[9, 9] = False, False
    options = {"mask": mask, "ignore": ignore, "device": "cpu", "seed": 2}
    flows = list(torchassim.track(iter(film()), method("WEnKF"), **options))
    assert [flow.time.tolist() for flow in flows] == [[0], [1], [2]]
    assert flows[-1].flag[0].diagonal()[[0, 9, 16]].tolist() == [2, 1, 0]
    expect_shift(flows[-1])
    expect_shift(next(torchassim.track(images=torchassim.read(film()), method=method("EnKF"))))


def a_stored_flow_is_forecast_filled_and_interpolated(folder):
    whole = film(range(6))
    images = whole[:4].copy()
    images[1, 10:13, 10:13] = np.nan
    frames = torchassim.read(torch.from_numpy(images))
    found = torchassim.assimilate(frames, method("StochasticLucasKanade"))
    found.to_xarray().to_netcdf(folder / "flow.nc")
    flow = torchassim.open(path=folder)
    assert torch.equal(flow.velocity, found.velocity)
    ahead = torchassim.forecast(frames, flow, steps=2, device="cpu", seed=3)
    assert {*ahead} >= {"image", "flag", "u", "v", "u_std", "v_std", "image_std"}
    assert np.abs(ahead.image.values - whole[4:])[:, 4:-4, 4:-4].mean() < 0.2 * whole.std()
    filled = torchassim.fill_gaps(frames, flow, device="cpu")
    assert np.abs(filled.image.values - whole[:4]).max() < 0.3 * whole.std()
    between = torchassim.interpolate(flow, times=[0.5, 1.25])
    assert (between.time.tolist(), between.flag.unique().tolist()) == ([0.5, 1.25], [1])
    expect_shift(between)


def rollout_damps_a_shear_wave_and_has_gradients(_):
    """The wave is an exact solution, which decays at the rate viscosity * k² + drag."""
    k, drag = 2 * math.pi / 32, Drag(0.05)
    velocity = torch.zeros(2, 16, 16)
    velocity[0] = torch.sin(k * 2 * torch.arange(16.0))[:, None]
    later = torchassim.rollout(velocity, steps=3, spacing=2, viscosity=0.5, closure=drag)
    decay = math.exp(-3 * (0.5 * k**2 + 0.05))
    assert later.shape == (3, 2, 16, 16)
    assert torch.allclose(later[-1], decay * velocity, atol=0.01)
    later[-1].max().backward()
    assert math.isclose(drag.rate.grad, -3 * decay, rel_tol=0.05)


def my_methods_take_uneven_times(_):
    times = [0, 1, 2, 4, 5]
    frames = torchassim.read(film(times), times=times)
    assert tuple(frames.intervals()) == (1, 1, 2, 1)
    assert plan_windows(5, 3, 1) == [range(3), range(2, 5)]
    for mine in (Recursive(), Windowed()):
        expect_shift(flow := torchassim.assimilate(frames, mine))
        assert flow.time.tolist() == times


def my_method_is_the_estimator_of_four_d_var_motion(_):
    expect_shift(torchassim.assimilate(film(), method("FourDVarMotion", estimator=Recursive())))


def takes_pairs_says_whether_my_method_gets_all_pairs_at_once(_):
    frames = torchassim.read(film(range(4)), pairs=True)
    flow = torchassim.assimilate(frames, Windowed(window=4))
    expect_shift(flow)
    assert flow.settings == ({"paired": True, "frames": 4},)
    singly = torchassim.assimilate(frames, still := Still())
    assert flow.time.tolist() == singly.time.tolist() == [0.5, 2.5]
    assert [times for times, _ in still.given] == [[0, 1], [2, 3]]


def bulk_and_takes_tiles_say_whether_my_method_gets_tiles(_):
    methods = Still(), Still(bulk=1024), Still(bulk=1024, takes_tiles=False)
    for still in methods:
        assert torchassim.assimilate(film(range(2), 16, 160), still).u.shape == (2, 16, 160)
    assert [len(still.given) for still in methods] == [1, 2, 1]


def lead_says_how_far_back_my_method_starts_again(_):
    flow = torchassim.assimilate(film(range(7)), mine := ShortOfMemory())
    assert (flow.time.tolist(), mine.starts) == (list(range(7)), [0, 2])


def takes_vectors_lets_my_method_have_velocity_fields(folder):
    expect_shift(torchassim.assimilate(uniform_vectors(folder), KeepVectors()))


PRIORS = [
    *(("FourDVar", form) for form in (SharpEdges, Narrower, Wiener)),
    ("FourDVarMotion", Narrower),
    ("FourDVarPseudoImage", SharpEdges),
    ("EnKF", Wiener),
    ("WEnKF", SharpEdges),
]
STEPS = {f"{name}_takes_its_settings": partial(takes_its_settings, name) for name in SETTINGS}
STEPS |= {
    f"{name}_takes_{form.__name__}": partial(takes_a_prior_and_a_closure, name, form)
    for name, form in PRIORS
}
STEPS |= {
    step.__name__: step
    for step in (
        the_learned_prior_reports_its_weight,
        the_first_example_runs_and_its_flow_has_every_member,
        read_takes_frames_masks_and_units,
        read_takes_xarray_and_refuses_bad_input,
        velocity_fields_are_cleaned,
        track_follows_a_camera,
        a_stored_flow_is_forecast_filled_and_interpolated,
        rollout_damps_a_shear_wave_and_has_gradients,
        my_methods_take_uneven_times,
        my_method_is_the_estimator_of_four_d_var_motion,
        takes_pairs_says_whether_my_method_gets_all_pairs_at_once,
        bulk_and_takes_tiles_say_whether_my_method_gets_tiles,
        lead_says_how_far_back_my_method_starts_again,
        takes_vectors_lets_my_method_have_velocity_fields,
    )
}

if __name__ == "__main__":
    for title, step in STEPS.items():
        with tempfile.TemporaryDirectory() as empty:
            step(Path(empty))
        print("passed:", title)
