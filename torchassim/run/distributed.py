"""The processes of one job under torchrun. They share only a few values, and the result folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeVar

from torchassim.errors import InputError

_TIMEOUT = timedelta(days=30)
"""A rank that dies closes its connections, so no wait needs a limit."""

_Value = TypeVar("_Value")


class RankLost(InputError):
    """Another process of the job has ended."""


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    count: int = 1
    local: int = 0
    """Its number on its own machine."""

    @classmethod
    def of_this_process(cls) -> "Ranks":
        if "TORCHELASTIC_RUN_ID" not in os.environ:
            return cls()
        return cls(*(int(os.environ[name]) for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK")))

    def device(self, asked: str) -> str:
        """Return a GPU of its own, unless one is named."""
        if self.count == 1 or asked not in ("auto", "cuda"):
            return asked
        import torch

        if not (gpus := torch.cuda.device_count()):
            return asked
        torch.cuda.set_device(self.local % gpus)
        return f"cuda:{self.local % gpus}"

    @contextmanager
    def joined(self) -> Iterator[None]:
        if self.count == 1:
            yield
            return
        # Imported later, this module would keep the group and its threads alive in its default
        # arguments, and a thread that is still busy at the exit aborts the process.
        import torch.distributed.nn  # noqa: F401
        from torch import distributed

        distributed.init_process_group("gloo", timeout=_TIMEOUT)
        try:
            yield
        finally:
            distributed.destroy_process_group()

    def agree(self, value: _Value) -> _Value:
        """Wait for all, and return the value of rank 0."""
        if self.count == 1:
            return value
        from torch import distributed

        values = [value] * self.count
        try:
            distributed.all_gather_object(values, value)
        except RuntimeError as error:
            raise RankLost("another rank has ended, so this one stops.") from error
        return values[0]
