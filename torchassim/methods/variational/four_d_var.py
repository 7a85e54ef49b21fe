"""Weak-constraint 4D-Var, fitted to the images themselves."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchassim.dynamics.timing import Timing
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer, flow_at
from torchassim.methods.variational.fit_results import reporter
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.solution import solve_window
from torchassim.methods.variational.weak.images import WindowFit
from torchassim.methods.variational.windows import Solved, in_windows, windows_of
from torchassim.observations.continuity import CONTINUITY
from torchassim.observations.contrast import mean_brightness, standardise

log = logging.getLogger(__name__)

_HOPELESS_NOISE = 1.5
"""In units of the images' contrast."""


@dataclass(frozen=True, kw_only=True)
class FourDVar(Settings):
    """Fits the flow equations to a whole sequence. It needs no settings; all are optional."""

    takes_pairs: ClassVar[bool] = True

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        windows = windows_of(frames, self.window, self.overlap)

        def solve(window: range) -> Solved:
            images, contrast = standardise(loaded := frames.load(window.start, window.stop))
            images = images.unflatten(0, (-1, 2)) if frames.paired else images
            timing = Timing(frames.intervals(window.start, window.stop), linked=not frames.paired)
            settings, brightness = self.for_contrast(contrast), None
            if self.observation == CONTINUITY:  # A smooth change of brightness is then a signal.
                settings = replace(settings, background=self.background or 2.0 * max(frames.shape))
                brightness = mean_brightness(loaded, contrast)
            del loaded
            times = frames.times[window.start], frames.times[window.stop - 1]
            report = reporter(observer, frames, windows, window)
            # The inner loop needs autograd, whatever mode the caller is in.
            with torch.inference_mode(False), torch.no_grad():
                fit = WindowFit(images, settings, report, timing, brightness)
                solution = solve_window(fit, frames.fluid)
                if self.noise is None and solution.noise_model.noise > _HOPELESS_NOISE:
                    log.warning(
                        "Frames %.10g to %.10g have little in common but their largest features, "
                        "so most of the motion may be missed.",
                        *times,
                    )
                bars = [solution.error_bars()] if self.error_bars else []
                fields = torch.cat([solution.records(), *bars], dim=1)
                return Solved(fields, {"frames": list(times), **solution.chosen(contrast)})

        def to_flow(start: int, fields: Tensor, chosen: dict[str, Any]) -> Flow:
            std = fields[:, 4:] if self.error_bars else None
            return flow_at(frames, start, fields[:, :4], chosen, std)

        return in_windows(windows, solve, to_flow, observer, generator)


@dataclass(frozen=True, kw_only=True)
class FourDVarFast(FourDVar):
    """The same with less work, and somewhat more error."""

    inner_loops: int = 8
    tolerance: float = 2.0
    coarsening: float = 1.3
