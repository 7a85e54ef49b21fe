"""The sequences of the benchmark, each with its score. Lower is better."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import torchassim
from torchassim.diagnostics.scores import ErrorScore, mean_square
from torchassim.experiments.simulation import Simulation
from torchassim.io.truth import read_truth

DATA = Path(os.environ.get("TORCHASSIM_DATA", Path(__file__).parents[2] / "shared" / "data"))
TRACERS = ("particles", "particles_noisy", "dye", "dye_noisy")
SETTLED = 10
"""The first frame at which a filter is scored."""


@dataclass(frozen=True)
class Case:
    images: Tensor
    """(time, y, x), NaN where unseen."""
    score: Callable[[Tensor], float]
    """Of a velocity (time, 2, y, x)."""


def against_truth(images: Tensor, truth: dict[int, Tensor], ends: bool = False) -> Case:
    def score(velocity: Tensor) -> float:
        error = ErrorScore(truth)
        error.add(range(len(velocity)), velocity)
        return float(np.sqrt(np.mean(np.square([*error.by_frame.values()])))) if ends else error.rms

    return Case(images, score)


def recorded(source: Path, truth: Path, ends: bool = False) -> Case:
    """The first 12 frames of some files. With `ends`, the first and last frames count too."""
    frames = torchassim.read(source, stop=12)
    return against_truth(frames.load(), read_truth(truth, frames), ends)


def settled(name: str) -> Case:
    """All of one sequence of recorded turbulence, scored from frame `SETTLED` to the last."""
    frames = torchassim.read(DATA / "turbulence" / name)
    truth = read_truth(DATA / "turbulence" / "truth.nc", frames)
    velocity = torch.stack([truth[time] for time in frames.times])
    return Case(frames.load(), lambda estimate: rms((estimate - velocity)[SETTLED:]))


def rms(vectors: Tensor) -> float:
    """Return the RMS length of errors or error bars (time, 2, y, x), without the border."""
    return float(np.sqrt(np.mean([mean_square(field) for field in vectors])))


def simulated(**settings: Any) -> Case:
    filmed = Simulation(height=256, width=256, **settings).run(torch.Generator().manual_seed(1))
    images = torchassim.read(filmed.images, mask=filmed.fluid).load()
    return against_truth(images, dict(enumerate(filmed.velocity)))


def next_pair(source: Path, ignore: Path | None = None) -> Case:
    """Real frames have no truth. Fit eight, and warp the eighth and ninth by the last velocity.

    The score is the RMS grey-level difference that is left, after a blur of 0.7 pixels, in the top
    416 rows, at least 16 pixels from their edge and 8 from an overlay.
    """
    images = torchassim.read(source, stop=9, ignore=ignore).load()
    pair = images[-2:, :416].numpy()
    hidden = np.isnan(pair[0])
    nearest = ndimage.distance_transform_edt(hidden, return_indices=True)[1]
    before, after = (ndimage.gaussian_filter(image[tuple(nearest)], 0.7) for image in pair)
    scored = ~ndimage.binary_dilation(hidden, iterations=8)[16:-16, 16:-16]

    def score(velocity: Tensor) -> float:
        here, half = np.indices(hidden.shape), velocity[-1, :, :416].numpy()[::-1] / 2
        left = ndimage.map_coordinates(after, here + half, mode="nearest")
        left -= ndimage.map_coordinates(before, here - half, mode="nearest")
        return float(np.sqrt(np.square(left[16:-16, 16:-16][scored]).mean()))

    return Case(images[:-1], score)


SIMULATED: dict[str, Callable[[], Case]] = {
    "turbulence": partial(simulated, frames=12),
    "shear_layer": partial(simulated, flow="shear_layer", speed=3),
    "cylinder": partial(simulated, flow="cylinder", speed=15),
    "source": partial(simulated, flow="source", speed=2),
}
RECORDED: dict[str, Callable[[], Case]] = {
    **{
        name: partial(recorded, DATA / "turbulence" / name, DATA / "turbulence" / "truth.nc")
        for name in TRACERS
    },
    "fluid_dns": partial(recorded, DATA / "fluid_dns", DATA / "fluid_dns" / "truth", ends=True),
    "channel": partial(next_pair, DATA / "channel"),
    "hurricane": partial(next_pair, DATA / "hurricane", DATA / "hurricane_overlay.png"),
}
