"""What a denoiser is trained on: real fits of the Gaussian prior, and what each has missed."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.dynamics.timing import Timing
from torchassim.experiments.simulation import Filmed
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.methods.variational.denoiser import FINER, noisy_view
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.weak.images import ImageProblem
from torchassim.observations.contrast import standardise
from torchassim.priors.base import Gaussian
from torchassim.priors.network import inputs_of
from torchassim.training.synthetic import between, chance

_NOISE = {"particles": (5.0, 45.0), "dye": (3.0, 25.0)}
"""In grey levels."""
_SHARE_OF_PAIRS = {"particles": 0.6, "dye": 0.15}
_FITS = {"particles": 4, "dye": 2}
_SETTINGS = Settings(outer_loops=12)
_STATES = 3
"""Kept of each fit. Its states are much alike."""


@dataclass(frozen=True)
class Example:
    """The arguments of `denoise`, and the velocity (n, 2, y, x) that the Wiener filter misses."""

    noisy: Tensor
    noise: float
    size: tuple[float, float]
    variance: Tensor
    information: Tensor
    missed: Tensor
    """NaN where it is not known."""

    @property
    def fitted(self) -> Gaussian:
        shape = self.noisy.shape[-2], self.noisy.shape[-1]
        return Gaussian(SpectralGrid(shape, self.size), self.variance, self.information)


def examples_of(film: Filmed, tracer: str, generator: torch.Generator) -> list[Example]:
    return [_example_of(film, tracer, generator) for _ in range(_FITS[tracer])]


def _example_of(film: Filmed, tracer: str, generator: torch.Generator) -> Example:
    """Fit some of the frames, through noise of a random size."""
    pairs = len(film.images) - 3  # The first and the last only serve to interpolate the truth.
    count = round(between(min(2, pairs), pairs, generator))
    count = 1 if chance(_SHARE_OF_PAIRS[tracer], generator) else count
    first = 1 + int(torch.randint(pairs - count + 1, (), generator=generator))
    images = film.images[first : first + count + 1]
    noise = between(*_NOISE[tracer], generator) * torch.randn(images.shape, generator=generator)
    images = standardise((images + noise).round().clamp(0, 255))[0]
    problem = ImageProblem(images, _SETTINGS, Timing.even(count))
    with torch.no_grad():
        fit = problem.fit(problem.fit_coarse()).refined(FINER)
    noisy, deviation, fitted = noisy_view(fit.analysis, fit.data, fit.statistics)

    kept = torch.randperm(count, generator=generator)[:_STATES]
    before, start, end, after = (film.velocity[first + kept + n] for n in range(-1, 3))
    truth = problem.canvas.embed((9 * (start + end) - before - after) / 16)
    grid, pixels = fitted.grid, problem.canvas.pixels
    missed = truth - fit.trajectory.velocity(pixels)[kept]
    known = resize(missed.isfinite().float(), grid.shape)
    missed_hat = pixels.resample(pixels.to_spectral(missed.nan_to_num()), grid)
    missed = grid.to_physical(missed_hat).masked_fill(known < 0.9, torch.nan)
    assert fitted.information is not None
    information = fitted.information[kept]
    return Example(noisy[kept], deviation, grid.size, fitted.variance, information, missed)


class Sample(NamedTuple):
    features: Tensor
    missed: Tensor
    """In the network's unit, and NaN where it is not known."""
    square: float
    """Its mean square. The loss is relative to this, so that easy and hard fits count alike."""

    @classmethod
    def of(cls, example: Example) -> "Sample":
        features, unit = inputs_of(example.noisy, example.noise, example.fitted)
        missed = example.missed / max(unit, 1e-30)
        return cls(features.half(), missed, float(missed.square().nanmean()))

    @property
    def is_usable(self) -> bool:
        return 0 < self.square < math.inf and bool(self.features.isfinite().all())
