#!/usr/bin/env python3
"""Error bars, forecasts, the flow between frames, and filled gaps, on the recorded sequences."""

import argparse
import sys
import time
from collections.abc import Iterator
from typing import Any

import cases
import torch
from torch import Tensor

import torchassim
from torchassim.diagnostics.scores import BORDER
from torchassim.experiments.simulation import Simulation
from torchassim.fields.resize import fill
from torchassim.fields.warp import sample
from torchassim.io.truth import read_truth
from torchassim.methods.variational.solution import Solution

Rows = Iterator[tuple[Any, ...]]
INNER = (..., slice(BORDER, -BORDER), slice(BORDER, -BORDER))
NO_BARS = torchassim.FourDVar(error_bars=False)


def turbulence(name: str) -> tuple[Tensor, Tensor]:
    """Return the images and the true velocities."""
    frames = torchassim.read(cases.DATA / "turbulence" / name)
    truth = read_truth(cases.DATA / "turbulence" / "truth.nc", frames)
    return frames.load().float(), torch.stack([truth[time] for time in frames.times])


def rms(values: Tensor) -> float:
    return float(values.square().nanmean().sqrt())


def within_two(error: Tensor, std: Tensor) -> str:
    return f"{float((error.abs() < 2 * std)[error.isfinite()].float().mean()):.1%}"


def sequences() -> Iterator[tuple[str, Tensor, Tensor]]:
    for name in cases.TRACERS:
        yield name, *turbulence(name)
    for flow, tracer, speed in (
        ("turbulence", "particles", 1.5),
        ("turbulence", "dye", 1.5),
        ("shear_layer", "particles", 3),
        ("cylinder", "particles", 15),
        ("source", "particles", 2),
    ):
        simulation = Simulation(flow=flow, tracer=tracer, speed=speed, height=256, width=256)
        filmed = simulation.run(torch.Generator().manual_seed(1))
        images = filmed.images.masked_fill(~filmed.fluid, torch.nan)
        yield f"simulated {flow}, {tracer}", images, filmed.velocity
    for seed in (4, 5):
        small = Simulation(tracer="dye", height=112, width=112, frames=6, noise=2)
        filmed = small.run(torch.Generator().manual_seed(seed))
        yield f"small dye, seed {seed}", filmed.images, filmed.velocity


def bars() -> Rows:
    """The time of the error bars is taken within the run, over that of the rest of it."""
    yield "case", "error", "spread", "within 2 std", "widest fifth over narrowest", "added time"
    untimed, spent = Solution.error_bars, []

    def timed(fit: Any) -> Tensor:
        start = time.process_time()
        result = untimed(fit)
        spent.append(time.process_time() - start)
        return result

    Solution.error_bars = timed
    for name, images, truth in sequences():
        spent.clear()
        start = time.process_time()
        flow = torchassim.assimilate(images, device="cpu")
        added = sum(spent) / (time.process_time() - start - sum(spent))
        error = (flow.velocity - truth)[1:-1]
        std = flow.velocity_std[1:-1].masked_fill(error.isnan(), torch.nan)
        scores = cases.rms(error), cases.rms(std)
        error, std = error[INNER], std[INNER]
        fluid = error[:, 0].isfinite()
        fifths = error.norm(dim=1)[fluid][std.norm(dim=1)[fluid].argsort()].chunk(5)
        contrast = rms(fifths[-1]) / rms(fifths[0])
        yield name, *scores, within_two(error, std), contrast, f"{added:.0%}"


def laboratory() -> Rows:
    """The walls of these cases lie along the bottom of the frame."""
    yield "case", "error", "spread", "within 2 std", "the same by the wall", "wall shear over true"
    for name in cases.WITH_TRUTH:
        case = cases.laboratory(name)
        flow = torchassim.assimilate(case.frames(), device="cpu")
        error = flow.velocity - case.truth
        std = flow.velocity_std.masked_fill(error.isnan(), torch.nan)
        at_wall = "", ""
        if not case.mask.all():
            rows = slice(int(case.mask[:, 0].sum()) - 8, int(case.mask[:, 0].sum()))
            shear = cases.wall_shear(flow.velocity, case.mask) / cases.wall_shear(
                case.truth, case.mask
            )
            at_wall = within_two(error[:, :, rows], std[:, :, rows]), shear
        scores = case.score(flow.velocity), cases.rms(std[1:-1])
        yield name, *scores, within_two(error[INNER], std[INNER]), *at_wall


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
    """Sharpness is the RMS difference of neighbouring pixels at +6, over that of the real frame."""
    yield "first frame", "forecast", "+3", "+6", "sharpness"
    for first in range(3):
        options = {"source": cases.DATA / "radar", "start": first, "missing": 255}
        images = torchassim.read(**options, stop=first + 14).load().float()
        images = images.masked_fill(images.isnan().any(0), torch.nan)
        frames = torchassim.read(**options, stop=first + 8)
        flow = torchassim.assimilate(frames, NO_BARS, device="cpu")
        ours = torchassim.forecast(frames, flow, 6, device="cpu")["image"].values
        candidates = {"torchassim": ours, "no motion": images[[7] * 6].numpy()}
        for name, ahead in (
            candidates | nowcasts(images[:8].nan_to_num().double().numpy())
        ).items():
            ahead = torch.from_numpy(ahead).nan_to_num() + 0 * images[8:]
            errors = (rms(ahead[lead - 1] - images[7 + lead]) for lead in (3, 6))
            yield first, name, *errors, rms(ahead[-1].diff()) / rms(images[-1].diff())


def nowcasts(images: Any) -> dict[str, Any]:
    """Return pysteps' extrapolations with each of its motion fields, if it is installed."""
    try:
        from pysteps import extrapolation, motion
    except ImportError:
        return {}
    carry, found = extrapolation.get_method("semilagrangian"), {}
    for name, count, options in (
        ("lk", 3, {}),
        ("proesmans", 2, {}),
        ("vet", 3, {"verbose": False}),
    ):
        velocity = motion.get_method(name)(images[-count:], **options)
        found[f"pysteps, {name}"] = carry(images[-1], velocity, 6)
    return found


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


def print_table(rows: Rows, recorded: bool = True) -> None:
    if recorded and not cases.DATA.is_dir():
        sys.exit("The recorded sequences are absent. Set TORCHASSIM_DATA to their folder.")
    torch.set_num_threads(1)
    for number, row in enumerate(rows):
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |" + (number == 0) * ("\n" + "| --- " * len(row) + "|"))
        sys.stdout.flush()


def main() -> None:
    tables = {
        table.__name__: table for table in (bars, laboratory, forecasts, radar, between, gaps)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    print_table(tables[parser.parse_args().table]())


if __name__ == "__main__":
    main()
