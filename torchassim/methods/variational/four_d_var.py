"""Weak-constraint 4D-Var, fitted to the images themselves."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer, flow_at
from torchassim.methods.settings import as_settings
from torchassim.methods.timing import Timing
from torchassim.methods.variational.changing_tracer import refit_if_tracer_changes
from torchassim.methods.variational.denoising import apply_denoiser
from torchassim.methods.variational.error_bars import error_bars_of
from torchassim.methods.variational.fit_results import records_of, reporter
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.window_fit import WindowFit
from torchassim.methods.variational.windows import Solved, in_windows, windows_of
from torchassim.observations.continuity import CONTINUITY
from torchassim.observations.contrast import level, standardise

log = logging.getLogger(__name__)

_HOPELESS_NOISE = 1.5
"""In units of the images' contrast."""
_BORNE_OUT = 0.5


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
            settings, brightness = self._for_contrast(contrast), None
            if self.observation == CONTINUITY:  # A smooth change of brightness is then a signal.
                settings = replace(settings, background=self.background or 2.0 * max(frames.shape))
                brightness = level(loaded, contrast)
            del loaded
            times = frames.times[window.start], frames.times[window.stop - 1]
            report = reporter(observer, frames, windows, window)
            # The inner loop needs autograd, whatever mode the caller is in.
            with torch.inference_mode(False), torch.no_grad():
                fit = WindowFit(images, settings, report, timing, brightness)
                fit.refine(fit.start_coarse())
                fit = refit_if_tracer_changes(fit)
                if self.noise is None and fit.term.camera.noise > _HOPELESS_NOISE:
                    log.warning(
                        "Frames %.10g to %.10g have little in common but their largest features, "
                        "so most of the motion may be missed.",
                        *times,
                    )
                found: dict[str, Any] = apply_denoiser(fit)
                if found.get("prior_weight", 0) >= _BORNE_OUT:
                    _evolve_lone_pair(fit)
                found |= _chosen_settings(fit, contrast)
                bars = [error_bars_of(fit)] if self.error_bars else []
                fields = torch.cat([records_of(fit), *bars], dim=1)
                return Solved(fields, {"frames": list(times), **found})

        def word(start: int, fields: Tensor, chosen: dict[str, Any]) -> Flow:
            std = fields[:, 4:] if self.error_bars else None
            return flow_at(frames, start, fields[:, :4], chosen, std)

        return in_windows(windows, solve, word, observer, generator)


@dataclass(frozen=True, kw_only=True)
class FourDVarFast(FourDVar):
    """The same with less work, and somewhat more error."""

    inner_loops: int = 8
    tolerance: float = 2.0
    coarsening: float = 1.3


def _evolve_lone_pair(fit: WindowFit) -> None:
    """Take the flow from the middle of a lone pair to its two frames by Navier-Stokes.

    One pair cannot test the dynamics. But a plane flow with no obstacle, which a prior of such
    flows has explained, is likely to evolve as they do.
    """
    hypothesis, free = fit.analysis.hypothesis, not fit.images.isnan().any()
    if (
        len(fit.trajectory) == 1
        and fit.settings.dynamics is None
        and free
        and not hypothesis.diverges
    ):
        fit.analysis = replace(fit.analysis, hypothesis=replace(hypothesis, navier_stokes=True))


def _chosen_settings(fit: WindowFit, contrast: float) -> dict[str, Any]:
    """Return the settings of the last outer loop, under the names by which they can be set."""
    hypothesis, grid = fit.analysis.hypothesis, fit.trajectory.grid
    viscosity = hypothesis.viscosity if hypothesis.navier_stokes else None
    chosen = as_settings(fit.margin, grid, fit.term.camera, contrast, viscosity, hypothesis.spectra)
    return {**chosen, "converged": fit.converged}
