#!/usr/bin/env python3
"""Error bars, on recorded and simulated sequences."""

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
from torchassim.io.truth import read_truth
from torchassim.methods.variational.solution import Solution

Rows = Iterator[tuple[Any, ...]]
INNER = (..., slice(BORDER, -BORDER), slice(BORDER, -BORDER))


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


def print_table(rows: Rows, recorded: bool = True) -> None:
    if recorded and not cases.DATA.is_dir():
        sys.exit("The recorded sequences are absent. Set TORCHASSIM_DATA to their folder.")
    torch.set_num_threads(1)
    for number, row in enumerate(rows):
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |" + (number == 0) * ("\n" + "| --- " * len(row) + "|"))
        sys.stdout.flush()


def main() -> None:
    tables = {table.__name__: table for table in (bars, laboratory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    print_table(tables[parser.parse_args().table]())


if __name__ == "__main__":
    main()
