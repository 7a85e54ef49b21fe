#!/usr/bin/env python3
"""4dvar_motion on the peers' fields, and 4dvar_pseudo_image on twins and on sea temperature."""

import argparse
from collections.abc import Iterator
from functools import partial
from itertools import pairwise, product
from typing import Any

import benchmark
import benchmark_trust
import cases
import numpy as np
import peers
import torch
import xarray
from scipy import ndimage
from torch import Tensor

import torchassim
from torchassim.diagnostics.scores import vorticity_by_differences
from torchassim.experiments.simulation import Simulation

Rows = Iterator[tuple[Any, ...]]
FIELDS = {
    "DIS, smoothness 20": (peers.dis, 20.0),
    "DIS, smoothness 80": (peers.dis, 80.0),
    "OpenPIV, 32-16-8-8": (peers.openpiv, (32, 16, 8, 8)),
    "OpenPIV, 32-16-16": (peers.openpiv, (32, 16, 16)),
}


def run(source: Any, method: Any) -> tuple[torchassim.Flow, float]:
    return benchmark.timed(partial(torchassim.assimilate, source, method, device="cpu"))


def smoothed(velocity: Tensor) -> tuple[torchassim.Flow, float]:
    fields = {name: (("time", "y", "x"), velocity[:, n].numpy()) for n, name in enumerate("uv")}
    return run(xarray.Dataset(fields), torchassim.FourDVarMotion())


def holed(values: Tensor, side: int) -> Tensor:
    """Return values (time, ..., y, x) without a fifth of each record, in random squares."""
    random, values = np.random.default_rng(0), values.clone()
    for record in values:
        wanted = 0.8 * record.isfinite().sum()
        while record.isfinite().sum() > wanted:
            top, left = (random.integers(length - side + 1) for length in record.shape[-2:])
            record[..., top : top + side, left : left + side] = torch.nan
    return values


def smoothing(frames: int) -> Rows:
    """The RMS error of the vorticity, without the first and last fields."""
    yield "input", "error", "best Gaussian", "4dvar_motion", "with holes", "within 2 std", "time"
    images, truth = (part[:frames] for part in benchmark_trust.turbulence("particles_noisy"))
    truth, full = (truth[1:] + truth[:-1]) / 2, run(images, torchassim.FourDVar())[1]

    def error(velocity: Any) -> float:
        errors = map(vorticity_by_differences, (torch.as_tensor(velocity) - truth)[1:-1])
        return cases.rms(torch.stack(list(errors))[:, None])

    for name, (tool, setting) in FIELDS.items():
        pairs = pairwise(peers.as_bytes(images.numpy()))
        given = torch.tensor(np.array([tool(*pair, setting) for pair in pairs])).float()
        blurs = product((0, 0.5, 0.7, 1, 1.5, 2), (0, 1, 1.5, 2, 3, 4))
        gaussian = min(
            error(ndimage.gaussian_filter(given, (t, 0, s, s), mode="nearest")) for t, s in blurs
        )
        flow, seconds = smoothed(given)
        inner = (part[benchmark_trust.INNER] for part in (flow.velocity - truth, flow.velocity_std))
        errors = error(flow.velocity), error(smoothed(holed(given, 24))[0].velocity)
        within = benchmark_trust.within_two(*inner)
        yield name, error(given), gaussian, *errors, within, seconds / full


def twins() -> Rows:
    """The twin of experiment=herlin_twin, from several seeds, and in a window on a larger box."""
    yield "twin", "noise", "best peer", "4dvar", "4dvar_pseudo_image", "box", "within 2 std", "time"
    for seed, margin in ((0, 0), (1, 0), (2, 0), (3, 32)):
        generator, side = torch.Generator().manual_seed(seed), 160 + 2 * margin
        filmed = Simulation("box", "dye", side, side, 5, speed=3, noise=0).run(generator)
        view = (..., *[slice(margin, side - margin)] * 2)
        clean, truth = filmed.images[view], filmed.velocity[view]
        noise = torch.randn(clean.shape, generator=generator) * (clean.max() - clean.min()) / 3
        for label, images in (("none", clean), ("a third", clean + noise)):
            case = cases.against_truth(images, dict(enumerate(truth)), ends=True)
            peer = min(benchmark.best_of_peer(name, case)[0] for name in peers.PEERS)
            weak, full = run(images, torchassim.FourDVar())
            flow, seconds = run(images, torchassim.FourDVarPseudoImage())
            inner = (p[benchmark_trust.INNER] for p in (flow.velocity - truth, flow.velocity_std))
            yield (
                f"seed {seed}" + ", a window" * bool(margin),
                label,
                peer,
                case.score(weak.velocity),
                case.score(flow.velocity),
                flow.settings[0]["box"],
                benchmark_trust.within_two(*inner),
                seconds / full,
            )


def alboran() -> Rows:
    """Correlation with each of five days, and the RMS error on a fifth of them, hidden."""
    yield "image", *(f"day {day}" for day in range(1, 6)), "hidden pixels", "time"
    data = xarray.load_dataset(next((cases.DATA / "alboran").glob("*.nc")))
    data = data.isel({data["SST"].dims[0]: slice(5)})
    read = partial(torchassim.read, variable="SST", mask="mask")
    seen = torch.tensor(data["SST"].where(data["mask"] != 0).values).float()
    shown = holed(seen, 12)
    fewer = read(data.assign(SST=data["SST"].copy(data=shown.numpy())))
    # The mean over time has no value where no other day shows the pixel, so those are left out.
    hidden = shown.isnan() & seen.isfinite() & shown.isfinite().any(0)

    def scores(whole: Tensor, guessed: Tensor) -> tuple[float, ...]:
        days = (torch.stack(pair)[:, pair[0].isfinite()] for pair in zip(seen, whole, strict=True))
        miss = benchmark_trust.rms((guessed - seen)[hidden])
        return *(float(torch.corrcoef(day)[0, 1]) for day in days), miss

    full = run(read(data), torchassim.FourDVar())[1]
    for sources in (True, False):
        method = torchassim.FourDVarPseudoImage(sources=sources)
        flow, seconds = run(read(data), method)
        found = scores(flow.image, run(fewer, method)[0].image)
        yield f"sources={str(sources).lower()}", *found, seconds / full
    yield "mean over time", *scores(seen.nanmean(0).expand_as(seen), shown.nanmean(0)), ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["smoothing", "twins", "alboran"])
    parser.add_argument("--frames", type=int, default=32, help="for smoothing")
    given = parser.parse_args()
    tables = {"smoothing": partial(smoothing, given.frames), "twins": twins, "alboran": alboran}
    benchmark_trust.print_table(tables[given.table](), recorded=given.table != "twins")


if __name__ == "__main__":
    main()
