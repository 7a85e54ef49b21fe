"""The optimiser of the learned prior: batches of random crops, the loss, and its stored state."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from torchassim.errors import InputError
from torchassim.priors.network import Network, turned, turned_velocity
from torchassim.training.examples import Sample

_WARM_UP, _WEIGHT_DECAY = 0.05, 0.05
"""The share of the steps in which the rate rises, and AdamW's decay. Heuristics."""
_CROP = 32
"""The side of the crops that the network is trained on, in cells."""


class Trainer:
    """AdamW, at a rate that rises and then falls to 0 along a cosine."""

    def __init__(self, steps: int, rate: float, seed: int, device: torch.device) -> None:
        self.step, self._steps, self._rate, self._device = 0, steps, rate, device
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            self.network = Network().to(device)
        self._generator = torch.Generator().manual_seed(seed)
        self._optimiser = torch.optim.AdamW(self.network.parameters(), weight_decay=_WEIGHT_DECAY)

    @property
    def rate(self) -> float:
        done = (self.step + 0.5) / self._steps
        return self._rate * min(done / _WARM_UP, 1) * (1 + math.cos(math.pi * done)) / 2

    def learn(self, samples: Sequence[Sample], size: int) -> float:
        """Take one step, and return its loss."""
        parts = (part.to(self._device) for part in batch(samples, size, self._generator))
        loss = loss_of(self.network, *parts)
        if not math.isfinite(value := float(loss.detach())):
            raise InputError(f"The loss is {value} at step {self.step}. Lower learning_rate.")
        self._optimiser.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 0.5)
        self._optimiser.param_groups[0]["lr"] = self.rate
        self._optimiser.step()
        self.step += 1
        return value

    def state(self) -> dict[str, Any]:
        return {
            "step": self.step,
            "network": self.network.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "generator": self._generator.get_state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.step = state["step"]
        self.network.load_state_dict(state["network"])
        self._optimiser.load_state_dict(state["optimiser"])
        self._generator.set_state(state["generator"])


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
