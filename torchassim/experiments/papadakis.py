"""The experiment of Papadakis and Mémin: measured velocities, before and after smoothing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torchassim.diagnostics.comparison import VELOCITY, VORTICITY
from torchassim.dynamics.models import SCHEMES
from torchassim.experiments.base import Comparison, configured_as
from torchassim.fields.kinematics import kinematics_of_velocity
from torchassim.fields.resize import fill
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Method, Observer, flow_at
from torchassim.methods.variational.four_d_var_motion import FourDVarMotion


@dataclass(frozen=True)
class PapadakisSmoothing(Comparison):
    columns: ClassVar[tuple[str, ...]] = (VELOCITY, VORTICITY)
    spectra: ClassVar[bool] = True

    def methods(self, configured: Method) -> dict[str, Method]:
        given = configured_as(FourDVarMotion, configured)
        smoothed = {f"4D-Var, {scheme}": replace(given, scheme=scheme) for scheme in SCHEMES}
        return {"input": Unsmoothed(given.measuring_method), **smoothed}


@dataclass(frozen=True)
class Unsmoothed:
    """The vectors as they were read, with their holes bridged, or else as they are measured."""

    takes_vectors: ClassVar[bool] = True

    estimator: Method

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        if frames.vectors is None:
            yield from self.estimator.estimate(frames, observer, generator)
        else:
            yield flow_at(frames, 0, kinematics_of_velocity(fill(frames.load_vectors())))
