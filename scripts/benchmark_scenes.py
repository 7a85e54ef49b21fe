#!/usr/bin/env python3
"""Error on ocean grids and on spoilt frames, and the share of a run that reading takes."""

import sys
import time
from collections.abc import Iterator
from typing import Any

import cases
import numpy as np
import torch
import xarray
from scipy import ndimage

import torchassim
from torchassim.io.coordinates.space import EARTH_RADIUS

METHODS = {
    "4dvar": torchassim.FourDVar(),
    "wenkf": torchassim.WEnKF(),
    "slk": torchassim.StochasticLucasKanade(),
    "horn_schunck": torchassim.HornSchunck(),
}


def algeria(method: Any, reverse: bool = False) -> float:
    """Return the RMS error in cells per 6 hours, against the model's 24-hour running mean."""
    files = sorted((cases.DATA / "algeria").glob("*.nc"))
    model = xarray.concat([xarray.load_dataset(file) for file in files], "time").isel(depth=0)
    source = model.isel(lat=slice(None, None, -1)) if reverse else cases.DATA / "algeria"
    select = None if reverse else {"depth": 0}
    frames = torchassim.read(source, variable="vosaline", select=select, stride=6)
    flow = torchassim.assimilate(frames, method).to_xarray().sortby("lat")
    mean = model[["uo", "vo"]].rolling(time=24, center=True, min_periods=1).mean()
    cell = EARTH_RADIUS * np.radians(float(model.lat[1] - model.lat[0]))
    east = (flow.u - mean.uo) / np.cos(np.radians(model.lat))
    error = np.hypot(east, flow.v - mean.vo).isel(lat=slice(2, -2), lon=slice(2, -2))
    return float(np.sqrt((error**2).mean())) * 6 * 3600 / cell


def alboran(method: Any) -> torchassim.Flow:
    frames = torchassim.read(cases.DATA / "alboran", variable="SST", mask="mask")
    return torchassim.assimilate(frames, method)


def spoilt(name: str = "particles", grain: float = 0.0) -> cases.Case:
    """Add a still background and 20% flicker, hide a tenth of each frame, and score what is seen.

    The background is a later frame of the particles, turned round, or else noise of this grain.
    """
    clean, random = cases.RECORDED[name](), np.random.default_rng(0)
    shape = clean.images.shape
    if grain:
        background = ndimage.gaussian_filter(random.normal(size=shape[1:]), grain)
        background = 255 * (background - background.min()) / np.ptp(background)
    else:
        later = torchassim.read(cases.DATA / "turbulence" / "particles", start=-2)
        background = np.rot90(later.load()[0].numpy())
    images = (clean.images.numpy() + background) * random.uniform(0.8, 1.2, (shape[0], 1, 1))
    clouds = ndimage.gaussian_filter(random.normal(size=shape), (0, 10, 10))
    hidden = torch.from_numpy(clouds > np.quantile(clouds, 0.9, axis=(1, 2), keepdims=True))
    return cases.Case(
        torch.from_numpy(images).masked_fill(hidden, torch.nan),
        lambda velocity: clean.score(velocity.masked_fill(hidden[:, None], torch.nan)),
    )


def error_on(case: cases.Case, method: Any, **options: Any) -> float:
    return case.score(
        torchassim.assimilate(torchassim.read(case.images, **options), method).velocity
    )


def reading_share(method: Any) -> float:
    """Return the CPU time of opening and loading 12 PNG files, over that of a whole run."""
    folder, start = cases.DATA / "turbulence" / "particles", time.process_time()
    torchassim.read(folder, stop=12).load()
    middle = time.process_time()
    torchassim.assimilate(torchassim.read(folder, stop=12), method)
    return (middle - start) / (time.process_time() - middle)


def scores(method: Any) -> Iterator[tuple[str, float]]:
    yield "algeria", algeria(method)
    yield "algeria, latitude reversed", algeria(method, reverse=True)
    yield "alboran, fastest current", float(alboran(method).velocity.norm(dim=1).nan_to_num().max())
    yield "particles", error_on(cases.RECORDED["particles"](), method)
    yield "particles, spoilt", error_on(spoilt(), method)
    yield "the same with remove_still=false", error_on(spoilt(), method, remove_still=False)
    yield "dye, spoilt", error_on(spoilt("dye", grain=1.5), method)
    yield "share of reading", reading_share(method)


def main() -> None:
    torch.set_num_threads(1)
    names = sys.argv[1:] or list(METHODS)
    if set(names) - set(METHODS) or not cases.DATA.is_dir():
        sys.exit(f"Name any of {', '.join(METHODS)}, and set TORCHASSIM_DATA to the sequences.")
    for name in names:
        for case, score in scores(METHODS[name]):
            print(f"| {name} | {case} | {score:.4f} |", flush=True)


if __name__ == "__main__":
    main()
