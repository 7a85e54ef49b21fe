"""A window starts from the settings that the one before has learnt.

Its flow still comes down the pyramid. A forecast would not know what has entered the frame.
"""

from collections.abc import Callable
from dataclasses import replace

from torchassim.methods.base import State
from torchassim.methods.variational.changing_tracer import eddy_speed
from torchassim.methods.variational.window_fit import WindowFit
from torchassim.priors.spectra import Spectra

_ALIKE = 1.5
"""Eddies that are faster or slower by more than this factor are another flow."""


def fit_window(
    new_fit: Callable[[], WindowFit], lesson: State | None
) -> tuple[WindowFit, State | None]:
    """Return the finished fit, and the lesson for the next window."""
    fit = None if lesson is None else _taught(new_fit(), lesson)
    if fit is None:
        fit = new_fit()
        fit.refine(fit.start_coarse())
    if not fit.converged:
        return fit, None
    return fit, {
        "spectra": fit.hypothesis.learnt.saved(),
        "navier_stokes": fit.hypothesis.navier_stokes,
        "diverges": fit.hypothesis.diverges,
        "viscosity": fit.hypothesis.viscosity,
        "grid_spacing": max(fit.trajectory.grid.spacing),
        "speed": eddy_speed(fit.trajectory, fit.canvas),
    }


def _taught(fit: WindowFit, lesson: State) -> WindowFit | None:
    start = fit.start_coarse(learn=False)
    if not lesson["speed"] / _ALIKE < eddy_speed(start, fit.canvas) < _ALIKE * lesson["speed"]:
        return None
    model = {name: lesson[name] for name in ("navier_stokes", "diverges", "viscosity")}
    fit.hypothesis = replace(fit.hypothesis, learnt=Spectra.restored(lesson["spectra"]), **model)
    fit.refine(start, lesson["grid_spacing"])
    return fit
