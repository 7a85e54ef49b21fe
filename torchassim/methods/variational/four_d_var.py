"""Weak-constraint 4D-Var, fitted to the images themselves."""

import logging
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torchassim.dynamics.timing import Timing
from torchassim.frames import Frames
from torchassim.methods.variational.progress import Report
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.solution import solve_window
from torchassim.methods.variational.weak.images import ImageProblem
from torchassim.methods.variational.windows import WindowedMethod, WindowResult
from torchassim.observations.continuity import CONTINUITY
from torchassim.observations.contrast import mean_brightness, standardise
from torchassim.observations.points import Points

log = logging.getLogger(__name__)

_HOPELESS_NOISE = 1.5
"""In units of the images' contrast."""


@dataclass(frozen=True, kw_only=True)
class FourDVar(Settings, WindowedMethod):
    """Fits the flow equations to a whole sequence. It needs no settings; all are optional."""

    takes_pairs: ClassVar[bool] = True

    def _fit(
        self, frames: Frames, points: tuple[Points, ...], report: Report, generator: torch.Generator
    ) -> WindowResult:
        images, contrast = standardise(loaded := frames.load())
        images = images.unflatten(0, (-1, 2)) if frames.paired else images
        settings, brightness = self.for_contrast(contrast), None
        if self.observation == CONTINUITY:  # A smooth change of brightness is then a signal.
            settings = replace(settings, background=self.background or 2.0 * max(frames.shape))
            brightness = mean_brightness(loaded, contrast)
        del loaded
        timing = Timing(frames.intervals(), linked=not frames.paired)
        problem = ImageProblem(images, settings, timing, report, points, brightness)
        solution = solve_window(problem, frames.fluid)
        if self.noise is None and solution.term.noise_model.noise > _HOPELESS_NOISE:
            log.warning(
                "Frames %.10g to %.10g have little in common but their largest features, "
                "so most of the motion may be missed.",
                frames.times[0],
                frames.times[-1],
            )
        std = solution.error_bars() if self.error_bars else None
        return WindowResult(solution.records(), solution.chosen(contrast), std)


@dataclass(frozen=True, kw_only=True)
class FourDVarFast(FourDVar):
    """The same with less work, and somewhat more error."""

    inner_loops: int = 8
    tolerance: float = 2.0
    coarsening: float = 1.3
