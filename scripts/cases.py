"""The sequences of the benchmark, each with its score. Lower is better."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import torchassim
from torchassim.diagnostics.scores import ErrorScore, mean_errors, mean_square
from torchassim.experiments.simulation import Simulation
from torchassim.io.truth import read_truth

DATA = Path(os.environ.get("TORCHASSIM_DATA", Path(__file__).parents[2] / "shared" / "data"))
TRACERS = ("particles", "particles_noisy", "dye", "dye_noisy")
WITH_TRUTH = (
    *("wall", "wall_pairs", "isotropic", "jet_pairs", "seeded_jet_pairs", "tiny_pairs"),
    *("vortex_pairs", "sparse_pairs", "lossy_pairs", "defocused_pairs"),
)
"""The laboratory flows that were simulated."""
SETTLED = 10
"""The first frame at which a filter is scored."""


@dataclass(frozen=True)
class Case:
    images: Tensor
    """(time, y, x), NaN where unseen."""
    score: Callable[[Tensor], float]
    """Of a velocity (record, 2, y, x)."""
    pairs: bool = False
    mask: Tensor | None = None
    """(y, x), true in the fluid."""
    truth: Tensor | None = None
    """(record, 2, y, x), if every record has one."""

    def frames(self) -> torchassim.Frames:
        return torchassim.read(self.images, pairs=self.pairs, mask=self.mask)

    @property
    def pair_count(self) -> int:
        return len(self.images) // 2 if self.pairs else len(self.images) - 1


def against_truth(images: Tensor, truth: dict[float, Tensor], ends: bool = False) -> Case:
    def score(velocity: Tensor) -> float:
        error = ErrorScore(truth)
        error.add(range(len(velocity)), velocity)
        return float(np.sqrt(np.mean(np.square([*error.by_frame.values()])))) if ends else error.rms

    return Case(images, score)


def recorded(source: Path, truth: Path, ends: bool = False) -> Case:
    """The first 12 frames of some files. With `ends`, the first and last frames count too."""
    frames = torchassim.read(source, stop=12)
    return against_truth(frames.load(), read_truth(truth, frames), ends)


def laboratory(name: str) -> Case:
    """The first 12 frames or pairs of a simulated experiment, with its mask if it has one."""
    folder, pairs = DATA / "laboratory" / name, name.endswith("_pairs")
    mask = next(folder.glob("mask.png"), None)
    frames = torchassim.read(folder / "frames", pairs=pairs, mask=mask, stop=12 * (1 + pairs))
    known = read_truth(folder / "truth.nc", frames)
    truth = torch.stack([known[time] for time in frames.record_times])
    case = against_truth(frames.load(), dict(enumerate(truth)))
    return replace(case, pairs=pairs, mask=frames.fluid, truth=truth)


def wall_shear(velocity: Tensor, fluid: Tensor) -> float:
    """Return the mean du/dy over the 4 rows of fluid next to a wall along the frame's bottom."""
    last = int(fluid[:, 0].sum()) - 1
    return float((velocity[:, 0, last] - velocity[:, 0, last - 3]).mean()) / 3


def cai(name: str) -> Case:
    """One pair of Cai et al.'s set, scored as they do, by the mean end-point error."""
    frames = torchassim.read(DATA / "cai" / name / "frames", pairs=True)
    (truth,) = read_truth(DATA / "cai" / name / "truth", frames).values()
    return Case(frames.load(), lambda found: mean_errors(found[0], truth).end_point, pairs=True)


def long_baseline(source: Path, gap: int = 4) -> Case:
    """Real frames have no truth, but frames `gap` apart have that much less noise and locking.

    The reference is the mean of OpenPIV's fields for four such pairs, where they scatter by under
    0.05 pixels a frame and 16 pixels from the edge. The score is the RMS distance from it, after a
    blur of 6 pixels and a mean over the same times. So it measures bias, and says little of detail.
    """
    import peers  # The other cases need no OpenPIV.

    def blurred(velocity: Any) -> Any:
        return ndimage.gaussian_filter(np.nan_to_num(velocity), (0, 6, 6))

    images = torchassim.read(source, stop=gap + 4).load()
    spots = ndimage.gaussian_filter((images - images.amin(0)).numpy(), (0, 0.7, 0.7))
    spots = (255 * np.minimum(spots / np.percentile(spots, 99.5), 1)).astype(np.uint8)
    shifts = [peers.openpiv(spots[n], spots[n + gap], (64, 32, 32, 16)) for n in range(4)]
    fields = np.array([blurred(shift / gap) for shift in shifts])
    scored = np.pad(np.linalg.norm(fields.std(0), axis=0)[16:-16, 16:-16] < 0.05, 16)

    def score(velocity: Tensor) -> float:
        between = (velocity[:-1] + velocity[1:]).numpy() / 2
        mean = np.mean([between[n : n + gap].mean(0) for n in range(4)], axis=0)
        return float(np.sqrt(np.square(blurred(mean) - fields.mean(0)).sum(0)[scored].mean()))

    return Case(images, score)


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
    return replace(against_truth(images, dict(enumerate(filmed.velocity))), mask=filmed.fluid)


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
LABORATORY: dict[str, Callable[[], Case]] = {
    **{name: partial(laboratory, name) for name in WITH_TRUTH},
    **{f"cai_{name}": partial(cai, name) for name in ("channel", "isotropic", "backstep")},
    "hill": partial(long_baseline, DATA / "hill"),
}
RECORDED: dict[str, Callable[[], Case]] = {
    **LABORATORY,
    **{
        name: partial(recorded, DATA / "turbulence" / name, DATA / "turbulence" / "truth.nc")
        for name in TRACERS
    },
    "fluid_dns": partial(recorded, DATA / "fluid_dns", DATA / "fluid_dns" / "truth", ends=True),
    "channel": partial(next_pair, DATA / "channel"),
    "hurricane": partial(next_pair, DATA / "hurricane", DATA / "hurricane_overlay.png"),
}
