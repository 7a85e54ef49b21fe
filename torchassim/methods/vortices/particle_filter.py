"""The continuous-discrete particle filter of Cuzol and Mémin (2009), section 3.5."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer
from torchassim.methods.vortices.cycle import Cycle
from torchassim.methods.vortices.pairs import follow
from torchassim.methods.vortices.settings import FilterSettings


@dataclass(frozen=True, kw_only=True)
class ParticleFilter(FilterSettings):
    """Follows a flow's vortices from frame to frame. It needs no settings; all are optional."""

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        return follow(frames, Cycle(self, generator), self.grid_spacing, observer, generator)
