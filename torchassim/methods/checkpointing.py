"""The driver that resumes a sequential method, and stores its state with the pieces of its flow."""

from collections.abc import Callable, Iterator
from itertools import starmap
from typing import Any

import torch
from torch import Tensor

from torchassim.flow import Flow
from torchassim.methods.base import Observer, State

Steps = Iterator[tuple[State | None, Flow]]
"""Each piece, with the state to resume from once it is stored. None keeps the state before."""


def with_checkpoints(
    run: Callable[[State | None], Steps], observer: Observer, generator: torch.Generator
) -> Iterator[Flow]:
    """Return the pieces of a run, which gets the state to resume from on the device, or None.

    If that state has the key `random`, the generator is set to it first.
    """
    with torch.inference_mode(False):
        resumed = _on_device(observer.resumed(), generator.device)
    if resumed and "random" in resumed:
        generator.set_state(resumed["random"])

    def stored(state: State | None, piece: Flow) -> Flow:
        if state is not None:
            observer.checkpoint(state)
        return piece

    # Unlike a generator, this holds on to nothing of a piece once it is taken.
    return starmap(stored, run(resumed))


def _on_device(value: Any, device: torch.device) -> Any:
    """A generator's state, under the key `random`, belongs on the CPU whatever its device."""
    if isinstance(value, dict):
        return {key: v if key == "random" else _on_device(v, device) for key, v in value.items()}
    if isinstance(value, list):
        return [_on_device(item, device) for item in value]
    return value.to(device) if isinstance(value, Tensor) else value
