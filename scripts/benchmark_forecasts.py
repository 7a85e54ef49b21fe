#!/usr/bin/env python3
"""Forecasts, the flow between frames, and filled gaps, on the recorded sequences."""

import argparse
from collections.abc import Iterator
from contextlib import redirect_stdout
from io import StringIO

import cases
import numpy as np
import torch
from benchmark_trust import INNER, Rows, print_table, rms, turbulence, within_two
from torch import Tensor

import torchassim
from torchassim.fields.resize import fill
from torchassim.fields.warp import sample

NO_BARS = torchassim.FourDVar(error_bars=False)
DAYS = {
    "radar": ({"source": cases.DATA / "radar", "missing": 255}, (8, 9, 10)),
    "knmi": ({"source": cases.DATA / "formats" / "knmi"}, (6, 7, 8)),
}
"""How each day of rain is read, and how many of its frames are known to each forecast."""


def frozen(image: Tensor, velocity: Tensor, steps: int) -> Tensor:
    """Return an image, carried by a velocity that does not change."""
    velocity, back = velocity[None], torch.zeros_like(velocity[None])
    for _ in range(steps):
        back -= sample(velocity, back - sample(velocity, back) / 2)
    return sample(image[None, None], back, "bicubic")[0, 0]


def forecasts() -> Rows:
    """Eight frames are fitted, and the sixth after them is scored."""
    yield "case", "method", "dynamics", "image", "frozen flow", "velocity", "frozen", "within 2 std"
    for name, method in (
        ("dye", torchassim.FourDVar()),
        ("dye", torchassim.WEnKF()),
        ("dye_noisy", torchassim.FourDVar()),
        ("particles", torchassim.FourDVar()),
        ("particles", torchassim.WEnKF()),
    ):
        images, truth = turbulence(name)
        frames = torchassim.read(images[:8])
        flow = torchassim.assimilate(frames, method, device="cpu")
        data = torchassim.forecast(frames, flow, 6, device="cpu")
        image, u, v, u_std, v_std = (
            torch.from_numpy(data[part].values[-1])
            for part in ("image", "u", "v", "u_std", "v_std")
        )
        seen, true = images[13], truth[13]
        error = torch.stack([u, v]) - true
        yield (
            name,
            type(method).__name__,
            data.attrs["dynamics"],
            rms((image - seen)[INNER]),
            rms((frozen(images[7], flow.velocity[-1], 6) - seen)[INNER]),
            cases.rms(error[None]),
            cases.rms(flow.velocity[-1:] - true),
            within_two(error[INNER], torch.stack([u_std, v_std])[INNER]),
        )


def radar() -> Rows:
    """The last eight known frames are fitted, or all if they are fewer.

    Sharpness is the RMS difference of neighbouring pixels at +6, over that of the real frame.
    """
    yield "day", "last frame", "forecast", "+3", "+6", "sharpness"
    for day, (options, stops) in DAYS.items():
        images = torchassim.read(**options).load().float()
        images = images.masked_fill(images.isnan().any(0), torch.nan)
        for stop in stops:
            frames = torchassim.read(**options, start=max(stop - 8, 0), stop=stop)
            flow = torchassim.assimilate(frames, NO_BARS, device="cpu")
            ours = torchassim.forecast(frames, flow, 6, device="cpu")["image"].values
            known, later = images[:stop].nan_to_num().double().numpy(), images[stop : stop + 6]
            for name, ahead in ("torchassim", ours), ("no motion", known[-1]), *nowcasts(known):
                ahead = torch.from_numpy(ahead).nan_to_num() + 0 * later
                errors = (rms((ahead - later)[lead - 1]) for lead in (3, 6))
                yield day, stop - 1, name, *errors, rms(ahead[-1].diff()) / rms(later[-1].diff())


def nowcasts(images: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield pysteps' extrapolation with each of its motion fields, if it is installed."""
    try:
        with redirect_stdout(StringIO()):  # It greets on import.
            from pysteps import extrapolation, motion
    except ImportError:
        return
    carry = extrapolation.get_method("semilagrangian")
    for name, count, options in (
        ("lk", 3, {}),
        ("proesmans", 2, {}),
        ("vet", 3, {"verbose": False}),
    ):
        velocity = motion.get_method(name)(images[-count:], **options)
        yield f"pysteps, {name}", carry(images[-1], velocity, 6)


def between() -> Rows:
    """Every second frame is fitted, and the flow is asked for at the others."""
    yield "case", "at the frames used", "between them", "on a straight line"
    images, truth = turbulence("particles")
    flow = torchassim.assimilate(torchassim.read(images[:23], stride=2), NO_BARS, device="cpu")
    halfway = torchassim.interpolate(flow, range(1, 22, 2)).velocity
    straight = (flow.velocity[1:] + flow.velocity[:-1]) / 2
    errors = flow.velocity - truth[:23:2], halfway - truth[1:22:2], straight - truth[1:22:2]
    yield "particles", *(cases.rms(error[1:-1]) for error in errors)


def gaps() -> Rows:
    """Each of 8 frames loses three squares of 40 pixels, in new places."""
    yield "case", "along the flow", "smoothly from around"
    for name in ("particles", "dye"):
        images = turbulence(name)[0][:8]
        hidden = torch.zeros_like(images, dtype=torch.bool)
        corners = torch.randint(216, (24, 2), generator=torch.Generator().manual_seed(0))
        for number, (top, left) in enumerate(corners.tolist()):
            hidden[number // 3, top : top + 40, left : left + 40] = True
        frames = torchassim.read(images.masked_fill(hidden, torch.nan))
        flow = torchassim.assimilate(frames, device="cpu")
        ours = torch.from_numpy(torchassim.fill_gaps(frames, flow, device="cpu")["image"].values)
        misses = (rms((filled - images)[hidden]) for filled in (ours, fill(frames.load())))
        yield name, *misses


def main() -> None:
    tables = {table.__name__: table for table in (forecasts, radar, between, gaps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    print_table(tables[parser.parse_args().table]())


if __name__ == "__main__":
    main()
