"""From the end of a flow to a forecast in the user's terms."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import torch
import xarray
from torch import Tensor

from torchassim.dynamics.tendency import Equations
from torchassim.fields.resize import fill
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.io.writers.series import forecast_record
from torchassim.nowcast.forecast import Forecast
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity
from torchassim.pipeline.samples import samples_of, still_part, stretch_around

REMEMBERED = 8
"""The latest frames, which a forecast goes by."""


class Forecaster:
    """Hears the pieces of a flow, in pixels and frames, and keeps the last few records."""

    def __init__(self, frames: Frames, dynamics: str | Equations | None = None) -> None:
        self._frames, self._dynamics = frames, dynamics
        self._samples: deque[FrameWithVelocity] = deque(maxlen=REMEMBERED)
        self._std: Tensor | None = None

    def add(self, piece: Flow) -> None:
        if piece.time[-1] >= self._frames.times[-REMEMBERED:][0]:
            self._samples.extend(samples_of(piece, self._frames))
            self._std = None if piece.velocity_std is None else piece.velocity_std[-1]

    def records(self, steps: int, generator: torch.Generator) -> Iterator[xarray.Dataset]:
        frames, samples = self._frames, list(self._samples)
        samples = samples[stretch_around(samples, len(samples) - 1, frames)]
        if len(samples) == 1:  # A frame on its own shows no change of the flow.
            samples.insert(0, replace(samples[0], time=samples[0].time - frames.step))
        ahead, still = Forecast(samples, frames.fluid, frames.step), still_part(samples[-1], frames)
        std = None if self._std is None else fill(self._std.to(still.device))
        for lead, step in enumerate(islice(ahead.steps(std, generator), steps), start=1):
            record = forecast_record(frames, lead, replace(step, image=step.image + still))
            yield record.assign_attrs(dynamics=ahead.evolution.name)
