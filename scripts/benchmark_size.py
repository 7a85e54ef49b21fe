#!/usr/bin/env python3
"""How the command's time and memory grow with frames and pixels, and what a second rank gains.

The films repeat one periodic box of turbulence, so that a pixel is as much work at every size.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import xarray
from benchmark import METHODS
from benchmark_trust import Rows, print_table
from PIL import Image

from torchassim.experiments.flows import Turbulence
from torchassim.experiments.tracers import Particles
from torchassim.fields.grid import SpectralGrid

BOX = 256
COMMAND = [sys.executable, "-m", "torchassim"]
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
TORCHRUN += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]


class Film(NamedTuple):
    folder: Path
    truth: np.ndarray
    """(time, 2, BOX, BOX)"""


class Run(NamedTuple):
    wall: float
    cpu: float
    fit: float
    """Seconds from the first frame to the finished flow.nc."""
    gigabytes: float
    squared_error: np.ndarray
    """(y, x), as a mean over time."""

    @property
    def error(self) -> float:
        return float(np.sqrt(self.squared_error[8:-8, 8:-8].mean()))


def repeated(box: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return box[..., np.arange(shape[0])[:, None] % BOX, np.arange(shape[1]) % BOX]


def film(place: Path, frames: int, shape: tuple[int, int]) -> Film:
    folder, truth = Path(tempfile.mkdtemp(dir=place)), []
    grid, generator = SpectralGrid((BOX, BOX), (BOX, BOX)), torch.Generator().manual_seed(1)
    flow, tracer = Turbulence(grid, 1.5, generator), Particles(grid, generator)
    for number in range(frames):
        noise = 3 * torch.randn(shape, generator=generator).numpy()
        grey = repeated(10 + 235 * tracer.image().numpy(), shape) + noise
        Image.fromarray(grey.round().clip(0, 255).astype(np.uint8)).save(folder / f"{number}.png")
        truth.append(flow.velocity().numpy())
        for _ in range(2):
            flow.advance(0.25)
            tracer.advance(flow.velocity(), 0.5)
            flow.advance(0.25)
    return Film(folder, np.array(truth))


def run(filmed: Film, method: str, command: list[str] = COMMAND) -> Run:
    with tempfile.TemporaryDirectory(dir=filmed.folder.parent) as output:
        keys = [f"input={filmed.folder}", f"output={output}", f"method={method}", "device=cpu"]
        start = time.perf_counter()
        process = subprocess.Popen([*command, *keys], stdout=sys.stderr)
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - start
        if status:
            sys.exit(f"{method} failed.")
        fit = json.loads(Path(output, "metrics.json").read_text())["seconds"]
        with xarray.open_dataset(Path(output, "flow.nc")) as flow:
            times, shape = range(1, len(filmed.truth) - 1), flow.u.shape[1:]
            squares = sum(
                np.square(flow[name][n].values - repeated(filmed.truth[n, axis], shape))
                for n in times
                for axis, name in enumerate("uv")
            )
    cpu, peak = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6
    return Run(wall, cpu, fit, peak * 1.024, squares / len(times))


def growth(small: Film, large: Film, methods: list[str]) -> Rows:
    yield "method", "CPU s", "times as long", "without start-up", "peak GB", "times as much"
    for method in methods:
        less, more = run(small, method), run(large, method)
        figures = less.cpu, more.cpu / less.cpu, more.fit / less.fit
        memory = f"{less.gigabytes:.2f}", f"{more.gigabytes / less.gigabytes:.2f}"
        yield method, *(f"{figure:.1f}" for figure in figures), *memory


def frames(place: Path, methods: list[str], side: int) -> Rows:
    return growth(film(place, 20, (side, side)), film(place, 200, (side, side)), methods)


def pixels(place: Path, methods: list[str], side: int) -> Rows:
    return growth(film(place, 12, (side, side)), film(place, 12, (4 * side, 4 * side)), methods)


def large(place: Path, methods: list[str], _: int) -> Rows:
    """A seam would be a row or column that is worse than the same one of the box elsewhere."""
    yield "method", "CPU s", "peak GB", "error", "worst row or column, over its like"
    filmed = film(place, 23, (2160, 4096))  # Two whole windows of 4dvar.
    for method in methods:
        result, worst = run(filmed, method), 0.0
        for axis in (0, 1):
            profile = np.sqrt(result.squared_error[8:-8, 8:-8].mean(axis))
            usual = np.array([np.median(profile[n::BOX]) for n in range(BOX)])
            worst = max(worst, (profile / np.resize(usual, len(profile)))[24:-24].max())
        yield method, round(result.cpu), result.gigabytes, result.error, f"{worst:.2f}"


def ranks(place: Path, methods: list[str], side: int) -> Rows:
    yield "method", "seconds: one rank", "two", "times as fast", "error: one rank", "two"
    filmed = film(place, 300, (side, side))
    for method in methods:
        one, two = run(filmed, method), run(filmed, method, [*TORCHRUN, *COMMAND[1:]])
        speed = f"{one.wall / two.wall:.2f}"
        yield method, round(one.wall), round(two.wall), speed, one.error, two.error


def main() -> None:
    tables = {table.__name__: table for table in (frames, pixels, large, ranks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["4dvar"])
    parser.add_argument("--side", type=int, default=BOX, help="of the frames, or the smaller ones")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as place:
        print_table(tables[given.table](Path(place), given.methods, given.side), recorded=False)


if __name__ == "__main__":
    main()
