"""What the command asks of a paper's experiment."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

import torch
from torch import Tensor

from torchassim.frames import Frames
from torchassim.methods.base import Method


class Experiment(Protocol):
    def run(
        self,
        frames: Frames,
        truth: Mapping[int, Tensor],
        method: Method,
        generator: torch.Generator,
        folder: Path,
    ) -> str:
        """Write the figures into a folder, and return the table as Markdown."""
