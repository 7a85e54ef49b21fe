"""Examples as the network sees them: batches of random crops, and its score on whole ones."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.priors.network import Network, inputs_of, turned, turned_velocity
from torchassim.training.examples import Example

_CROP = 32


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


def batch(samples: Sequence[Sample], size: int, generator: torch.Generator) -> list[Tensor]:
    """Return the features, what was missed, and its mean square, of mirrored random crops."""

    def below(count: int) -> int:
        return int(torch.randint(count, (), generator=generator))

    sides = torch.tensor([float(sample.features.shape[-1]) for sample in samples])
    crops = []
    for index in torch.multinomial(sides, size, replacement=True, generator=generator).tolist():
        features, missed, square = samples[index]
        state, symmetry, (height, width) = below(len(features)), below(8), features.shape[-2:]
        rows, columns = (
            torch.arange(_CROP) + below(max(1, n - _CROP + 1)) for n in (height, width)
        )
        # A grid that is smaller than the crop is periodic, but counts only once.
        again = (rows >= height)[:, None] | (columns >= width)
        features, missed = (
            f[state][:, rows % height][..., columns % width] for f in (features, missed)
        )
        missed = turned_velocity(missed.masked_fill(again, torch.nan), symmetry)
        crops.append((turned(features.float(), symmetry), missed, torch.full((1, 1, 1), square)))
    return [torch.stack(part) for part in zip(*crops, strict=True)]


def loss_of(network: Network, features: Tensor, missed: Tensor, square: Tensor) -> Tensor:
    """Return the squared error that is left, as a share of the Gaussian prior's."""
    known = missed.isfinite()
    left = (network(features) - missed.nan_to_num()).square() / square
    return (left * known).sum() / known.sum().clamp_min(1)


@torch.no_grad()
def relative_error(network: Network, samples: Sequence[Sample], device: torch.device) -> float:
    """Return the mean over whole samples of the RMS error, over that of the Gaussian prior."""
    return fmean(
        float(loss_of(network, f.to(device).float(), m.to(device), m.new_tensor(s).to(device)))
        ** 0.5
        for f, m, s in samples
    )
