"""From the end of a flow to a forecast in the user's terms."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
import xarray
from torch import Tensor

from torchassim.dynamics.closure import Closure
from torchassim.dynamics.models import DYNAMICS, candidate_models, require_dynamics
from torchassim.dynamics.tendency import Equations
from torchassim.errors import InputError
from torchassim.fields.resize import fill
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.io.writers.series import forecast_record
from torchassim.nowcast.extrapolation import ADVECTION, Candidates, fitted_divergence
from torchassim.nowcast.forecast import Forecast
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity
from torchassim.pipeline.samples import samples_of, still_part, stretch_around

REMEMBERED = 8  # The latest frames, which a forecast goes by. A heuristic.


class Forecaster:
    """Takes the pieces of a flow, in pixels and frames, and keeps the last few records.

    `dynamics`, `viscosity` and `closure` are as in a method's settings. Without `dynamics`, a flow
    that was fitted by advection goes on by it, and for any other a hindcast chooses.
    """

    def __init__(
        self,
        frames: Frames,
        dynamics: str | Equations | None = None,
        viscosity: float | None = None,
        closure: Closure | None = None,
    ) -> None:
        require_dynamics(dynamics, viscosity, closure, names=(*DYNAMICS, ADVECTION), prefix="")
        self._frames, self._dynamics = frames, dynamics
        self._models = candidate_models(dynamics, viscosity, closure)
        self._samples: deque[FrameWithVelocity] = deque(maxlen=REMEMBERED)
        self._std: Tensor | None = None
        self._fitted: dict[str, Any] = {}
        """The settings that the method chose last."""

    def add(self, piece: Flow) -> None:
        self._fitted = piece.settings[-1] if piece.settings else self._fitted
        if piece.time[-1] >= self._frames.times[-REMEMBERED:][0]:
            self._samples.extend(samples_of(piece, self._frames))
            self._std = None if piece.velocity_std is None else piece.velocity_std[-1]

    @torch.no_grad()  # A model may have parameters that ask for gradients.
    def records(self, steps: int, generator: torch.Generator) -> Iterator[xarray.Dataset]:
        frames, samples = self._frames, list(self._samples)
        samples = samples[stretch_around(samples, len(samples) - 1, frames)]
        if len(samples) == 1:  # A frame on its own shows no change of the flow.
            samples.insert(0, replace(samples[0], time=samples[0].time - frames.step))
        ahead = Forecast(samples, frames.fluid, frames.step, self._candidates())
        still = still_part(samples[-1], frames)
        std = None if self._std is None else fill(self._std.to(still.device))
        for lead, step in enumerate(islice(ahead.steps(std, generator), steps), start=1):
            record = forecast_record(frames, lead, replace(step, image=step.image + still))
            yield record.assign_attrs(dynamics=ahead.evolution.name)

    def _candidates(self) -> Candidates:
        fitted = str(self._fitted.get("dynamics"))
        if self._dynamics is None and "." in fitted:  # Only a user's model goes by its class path.
            raise InputError(
                f"dynamics: this flow was fitted with the model {fitted}, of which a result keeps "
                f"only the name. Give the forecast dynamics={fitted.rpartition('.')[2]}(...), or "
                f"choose one of {', '.join(map(repr, (*DYNAMICS, ADVECTION)))} in its place."
            )
        swept = (fitted if self._dynamics is None else self._dynamics) == ADVECTION
        return Candidates(() if swept else self._models, fitted_divergence(self._fitted))
