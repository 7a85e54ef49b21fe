"""The optimiser of the learned prior, with all that it needs to go on after a stop."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from torchassim.errors import InputError
from torchassim.priors.network import Network
from torchassim.training.batches import Sample, batch, loss_of

_WARM_UP, _WEIGHT_DECAY = 0.05, 0.05
"""The share of the steps in which the rate rises, and AdamW's decay. Heuristics."""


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
