"""A second set of settings, for tracers that grow and fade, such as clouds and rain.

The evidence takes whatever motion cannot explain for noise. Where a tracer changes steadily, much
of that "noise" lasts from pair to pair, and a fit that follows each pair closely, at all scales,
predicts the next frame better. That fit is tried on a few frames, and kept only if it clearly wins
on a pair that it has not seen.
"""

from dataclasses import replace
from typing import TypeVar

import torch.nn.functional as F

from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.canvas import Canvas
from torchassim.methods.settings import ModelSettings
from torchassim.methods.variational.weak.images import ImageFit, ImageProblem
from torchassim.observations.image import ImageTerm
from torchassim.priors.matern import Spectrum

_TRIAL_PAIRS = 2
CLOSE_LOOPS = 5
_CLEAR_WIN = 0.96
"""The mean squared misfit of the unseen pair must fall to this share."""
_PATCH, _SIGNIFICANT = 16, 3.0
"""Over patches of so many pixels a side, the gain must be this many times its standard error."""
_GRID_SPACING = 4.0
_LENGTH, _SLOPE = 30.0, 3.0
_ERROR_SHARE, _ERROR_LENGTH = 0.5, 8.0

SomeSettings = TypeVar("SomeSettings", bound=ModelSettings)


def may_change(given: ModelSettings) -> bool:
    """Return whether the user has left open all that the close fit would set."""
    spectra_open = set(given.spectra) == {Spectrum()}
    return spectra_open and given.background is None and not given.models[0].evolves


def eddy_speed(trajectory: Trajectory, canvas: Canvas) -> float:
    """Return the RMS speed in the frame, less its mean flow."""
    velocity = canvas.crop(trajectory.velocity(canvas.pixels))
    return float(velocity.var((-2, -1)).sum(1).mean().sqrt())


def close_settings(given: SomeSettings, speed: float, canvas: Canvas) -> SomeSettings:
    """Return the settings that follow each pair closely, for eddies of about this speed."""
    flow = Spectrum(speed, _LENGTH, _SLOPE)
    error = Spectrum(_ERROR_SHARE * speed, _ERROR_LENGTH, _SLOPE)
    return replace(
        given,
        dynamics="persistence",
        background=float(max(canvas.pixels.size)),
        grid_spacing=given.grid_spacing or _GRID_SPACING,
        rotational=flow,
        divergent=flow,
        rotational_error=error,
        divergent_error=error,
    )


def clearly_wins(candidate: Trajectory, incumbent: Trajectory, term: ImageTerm, pair: int) -> bool:
    """Compare two forecasts, of one state each, on a pair of frames.

    In a small frame, one lucky front can decide the mean. So the patches must agree as well.
    """
    new, old = (term.local_misfit(forecast, pair) for forecast in (candidate, incumbent))
    gains = F.avg_pool2d((old - new)[None], _PATCH, ceil_mode=True)
    return bool(new.sum() < _CLEAR_WIN * old.sum() and gains.sum() > _SIGNIFICANT * gains.norm())


def refit_if_tracer_changes(
    problem: ImageProblem, fit: ImageFit, incumbent: Trajectory, term: ImageTerm
) -> ImageFit | None:
    """Return the close fit if it predicts the full-size images better than `incumbent` does."""
    last, given, timing = len(incumbent) - 1, problem.settings, problem.timing
    if fit.hyperparameters.model.evolves or not timing.spans or not may_change(given):
        return None
    close = close_settings(given, eddy_speed(incumbent, problem.canvas), problem.canvas)
    close = replace(close, outer_loops=min(close.outer_loops, CLOSE_LOOPS))
    first = max(0, last - _TRIAL_PAIRS)
    trial = ImageProblem(problem.images[first : last + 1], close, timing[first:last])
    candidate = trial.fit(trial.start(incumbent[first:last])).trajectory
    # The incumbent has seen the last pair, so the comparison leans its way.
    if not clearly_wins(candidate[-1:], incumbent[-2:-1], term, last):
        return None
    whole = replace(problem, settings=close)
    return whole.fit(whole.start(incumbent, fit.loops))
