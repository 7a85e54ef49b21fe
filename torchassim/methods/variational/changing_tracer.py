"""A second set of settings, for tracers that grow and fade, such as clouds and rain.

The evidence takes whatever motion cannot explain for noise. Where a tracer changes steadily, much
of that "noise" lasts from pair to pair, and a fit that follows each pair closely, at all scales,
predicts the next frame better. That fit is tried on a few frames, and kept only if it clearly wins
on a pair that it has not seen.
"""

from dataclasses import replace

from torchassim.methods.variational.window_fit import WindowFit
from torchassim.priors.spectrum import Spectrum

_TRIAL_PAIRS, _LOOPS = 2, 5
_CLEAR_WIN = 0.96
"""The mean squared misfit of the unseen pair must fall to this share."""
_GRID_SPACING = 4.0
_LENGTH, _SLOPE = 30.0, 3.0
_ERROR_SHARE, _ERROR_LENGTH = 0.5, 8.0


def refit_if_tracer_changes(fit: WindowFit) -> WindowFit:
    """Return the close fit where it predicts better, and otherwise the fit that was given."""
    given, last = fit.settings, len(fit.trajectory) - 1
    left_open = given.background is None and set(given.spectra) == {Spectrum()}
    if fit.hypothesis.navier_stokes or last < 1 or not left_open:
        return fit
    velocity = fit.canvas.crop(fit.trajectory.velocity(fit.canvas.pixels))
    speed = float(velocity.var((-2, -1)).sum(1).mean().sqrt())
    flow = Spectrum(speed, _LENGTH, _SLOPE)
    error = Spectrum(_ERROR_SHARE * speed, _ERROR_LENGTH, _SLOPE)
    close = replace(
        given,
        dynamics="persistence",
        background=float(max(fit.canvas.pixels.size)),
        grid_spacing=given.grid_spacing or _GRID_SPACING,
        outer_loops=min(given.outer_loops, _LOOPS),
        rotational=flow,
        divergent=flow,
        rotational_error=error,
        divergent_error=error,
    )
    first = max(0, last - _TRIAL_PAIRS)
    trial = WindowFit(fit.images[first : last + 1], close, report=lambda _: None)
    trial.refine(fit.trajectory[first:last])
    # The holder has seen the last pair, so the comparison leans its way.
    holder, rival = (
        fit.term.misfit(forecast, last)
        for forecast in (fit.trajectory[-2:-1], trial.trajectory[-1:])
    )
    if not rival < _CLEAR_WIN * holder:
        return fit
    refit = WindowFit(fit.images, close, fit.report)
    refit.loops = fit.loops
    refit.refine(fit.trajectory)
    return refit
