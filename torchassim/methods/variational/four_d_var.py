"""Weak-constraint 4D-Var, fitted to the images themselves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchassim.fields.kinematics import kinematics_of_state
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer, flow_at
from torchassim.methods.settings import as_settings
from torchassim.methods.variational.changing_tracer import refit_if_tracer_changes
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.window_fit import WindowFit
from torchassim.methods.variational.windows import cross_fade, plan_windows
from torchassim.observations.contrast import standardise


@dataclass(frozen=True, kw_only=True)
class FourDVar(Settings):
    """Fits the flow equations to a whole sequence. It needs no settings; all are optional."""

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        windows = plan_windows(len(frames), self.window, self.overlap)
        chosen: list[dict[str, Any]] = []

        def solve(window: range) -> Tensor:
            images, contrast = standardise(frames.load(window.start, window.stop))
            settings = self._for_contrast(contrast)
            times = frames.times[window.start], frames.times[window.stop - 1]
            share = len(frames) / len(windows)
            report = partial(_report, observer, times, share * windows.index(window), share)
            # The inner loop needs autograd, whatever mode the caller is in.
            with torch.inference_mode(False), torch.no_grad():
                fit = fit_window(images, settings, report)
                chosen.append({"frames": list(times), **_chosen_settings(fit, contrast)})
                return _at_frames(fit)

        for start, kinematics in cross_fade(windows, map(solve, windows)):
            yield flow_at(frames, start, kinematics, chosen.pop())


def fit_window(
    images: Tensor, settings: Settings, report: Callable[[WindowFit], None]
) -> WindowFit:
    fit = WindowFit(images, settings, report)
    fit.refine(fit.start_coarse())
    return refit_if_tracer_changes(fit)


def _at_frames(fit: WindowFit) -> Tensor:
    states = fit.trajectory.at_frames(fit.analysis.hypothesis.dynamics(fit.trajectory))
    grid, canvas = fit.trajectory.grid, fit.canvas
    return torch.stack([canvas.crop(kinematics_of_state(s, grid, canvas.pixels)) for s in states])


def _chosen_settings(fit: WindowFit, contrast: float) -> dict[str, Any]:
    """Return the settings of the last outer loop, under the names by which they can be set."""
    hypothesis, grid = fit.analysis.hypothesis, fit.trajectory.grid
    viscosity = hypothesis.viscosity if hypothesis.navier_stokes else None
    chosen = as_settings(fit.margin, grid, fit.term.camera, contrast, viscosity, hypothesis.spectra)
    return {**chosen, "converged": fit.converged}


def _report(
    observer: Observer, times: tuple[int, int], done: float, share: float, fit: WindowFit
) -> None:
    # The number of loops is not known ahead; 12 or so is usual.
    finished = fit.loops**3 / (fit.loops**3 + 12**3)
    size = "full size" if fit.term.scale == 1 else f"1/{fit.term.scale} size"
    activity = f"frames {times[0]} to {times[1]}, {size}, change {fit.change:.3f} px"
    observer.progress(done + finished * share, activity)
    trajectory = fit.trajectory
    scalars = {
        **{f"cost/{name}": value for name, value in fit.analysis.terms.items()},
        "fit/change": fit.change,
        "fit/noise_over_contrast": fit.term.camera.noise,
        "fit/grid_spacing": max(trajectory.grid.spacing),
    }
    middle = trajectory.states[len(trajectory) // 2]
    kinematics = kinematics_of_state(middle, trajectory.grid, fit.canvas.pixels)
    observer.iteration(scalars, fit.canvas.crop(kinematics))
