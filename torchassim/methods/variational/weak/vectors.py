"""4D-Var on one window of measured velocity fields, and the trial forecasts that set it up."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.dynamics.models import Model, PersistenceModel
from torchassim.dynamics.timing import Timing
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import state_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.resize import erode, resize
from torchassim.methods.variational.progress import Report
from torchassim.methods.variational.settings import MotionSettings
from torchassim.methods.variational.weak.solver import Fit, IncrementalSolver, Iterate
from torchassim.observations.outliers import stray_vectors
from torchassim.observations.points import Points
from torchassim.observations.vector_noise import Survey, VectorNoise
from torchassim.observations.vectors import Measured, VectorTerm, blur_symbol

_LEAST_MARGIN = 12
_SPACINGS = (2 / 3, 3.0)
"""The finest grid lies between these. The first holds every wave that the vectors can show."""
_FOR_FILAMENTS = 0.65
"""The dynamics recover finer waves than the vectors show, so the grid is this much finer."""
_ROUGHLY, _NEARLY = 2.5, 1.3
_BLUR_OVER_NOISE = 2.2
"""A window blurs the noise too, so it cannot be much wider than the noise shows."""
_BLUR_OVER_SIDE = 0.04
"""Forecasts of longer waves depend too much on what lies outside the frame to tell a blur."""
_LAG, _FORECASTS = 6, 8
"""They run over so many steps, and there are at most so many."""
_BLUR_STEP, _BLUR_TRIALS = 0.25, 12
"""In radians of the wave at which the flow sinks into the noise."""
_CLEAR_OF_NOISE = 0.83
"""Forecasts start from the waves up to this share of it, since sharpened noise would spoil them."""
_PACE_RATIO, _PACE_TRIALS = 1.2, 5


class TrialForecasts:
    """Scores the vorticity where a fit has used the vectors, for the waves above their noise."""

    def __init__(self, fit: Fit[VectorTerm], model: Model) -> None:
        term, canvas, pixels = fit.solver.term, fit.solver.canvas, fit.solver.canvas.pixels
        spans, wavenumber = fit.solver.timing.spans, term.noise.wavenumber
        grid = pixels.with_spacing(_trial_spacing(fit.solver, fit))
        completed = state_of(term.completed(fit.trajectory), pixels)
        states = pixels.resample(completed, grid) * grid.resolved
        inside = erode(canvas.inside > 0, min(canvas.frame) // 16)
        taper = resize((inside & canvas.embed(term.used, 0)).float(), grid.shape)
        lag = max(1, min(_LAG, len(spans) // 2))
        durations = [round(sum(spans[n : n + lag]), 6) for n in range(len(spans) + 1 - lag)]
        self._duration = max(durations, key=durations.count)
        firsts = [n for n, own in enumerate(durations) if own == self._duration]
        firsts = firsts[:: math.ceil(len(firsts) / _FORECASTS)]
        ends = [n + lag for n in firsts]
        self._start = states[firsts] * (grid.k2 < (_CLEAR_OF_NOISE * wavenumber) ** 2)
        self._end, self._taper = states[ends], taper[ends]
        self._grid, self._wavenumber, self._dynamics = grid, wavenumber, model.on(grid)
        self._smooth = (grid.k2 > 0) * grid.gaussian(2 / wavenumber)

    def beat_persistence(self, pace: float) -> bool:
        return self._misfit(pace, 0.0) < self._score(self._start)

    def pace(self) -> float:
        """Return the factor on the time step that gives the best forecasts."""
        misfits = {n: self._misfit(_PACE_RATIO**n, 0.0) for n in (-1, 0, 1)}
        for _ in range(_PACE_TRIALS):
            best = min(misfits, key=misfits.__getitem__)
            if not (untried := {best - 1, best + 1} - set(misfits)):
                below, here, above = (misfits[best + n] for n in (-1, 0, 1))
                best_place = best + (below - above) / (2 * (below - 2 * here + above) + 1e-30)
                return float(_PACE_RATIO**best_place)
            misfits |= {n: self._misfit(_PACE_RATIO**n, 0.0) for n in untried}
        return _PACE_RATIO**best

    def blur(self, widest: float) -> float:
        """Return the width of the window over which the vectors are means.

        A blurred flow obeys the equations less well than the flow itself. So the blur is the one
        that gives the best forecasts when it is undone before them and done again afterwards.
        """
        blur, least = 0.0, self._misfit(1.0, 0.0) if widest else 0.0
        for trial in range(2, _BLUR_TRIALS):
            width = trial * _BLUR_STEP / self._wavenumber
            if width > widest or not (tried := self._misfit(1.0, width)) < least:
                break
            blur, least = width, tried
        return blur

    def _misfit(self, pace: float, width: float) -> float:
        blur = blur_symbol(self._grid.k2, width)
        sharp = pace * self._start / blur
        forecast = self._dynamics.suited_to(sharp).advance(sharp, self._duration)
        return self._score(blur * forecast / pace)

    def _score(self, forecast: Tensor) -> float:
        missed = self._grid.to_physical(self._smooth * (forecast - self._end)[:, 0])
        return float((missed.square() * self._taper).sum())


VectorFit = Fit[VectorTerm]


@dataclass(frozen=True)
class VectorProblem:
    """Measured velocities (time, 2, y, x), with NaN for holes, and all that their fit is given.

    The fit is of the velocities times a time scale. They are then in cells per step where they
    carry the flow, and otherwise of speed 1.
    """

    velocity: Tensor
    variance: Tensor | None
    settings: MotionSettings
    timing: Timing
    report: Report
    points: tuple[Points, ...]

    @property
    def margin(self) -> int:
        return self.settings.margin or max(_LEAST_MARGIN, min(self.velocity.shape[-2:]) // 8)

    def fit(self) -> tuple[VectorFit, float]:
        """Choose the time scale, the dynamics and the blur. Return the fit and that scale."""
        given, model = self.settings, self.settings.evolving_model
        stray, forced = stray_vectors(self.velocity), given.models[0].evolves
        survey = Survey(self.velocity.masked_fill(stray[:, None], torch.nan), self.timing.spans)
        scale = given.time_scale or survey.time_scale() or (1.0 if forced else None)
        if scale is None or not self.timing.spans:
            # A model takes a lone pair to its frames, and needs the true speed for that.
            scale = (forced and given.time_scale) or 1 / (survey.speed or 1)
            fit = self._start(stray, survey.noise(0.0), scale)
            return self._finish(fit, scale, forced, blur=0.0), scale
        scale = given.time_scale or _nominal(scale, _ROUGHLY)
        fit = self._start(stray, survey.noise(scale), scale)
        trials = TrialForecasts(fit, model)
        better = given.time_scale or _nominal(scale * trials.pace(), _NEARLY)
        evolves = given.models[-1].evolves and trials.beat_persistence(better / scale)
        if evolves and better != scale:
            fit, scale = self._start(stray, survey.noise(better), better), better
            trials = TrialForecasts(fit, model)
        width, side = fit.solver.term.noise.width, min(self.velocity.shape[-2:])
        widest = min(_BLUR_OVER_NOISE * width, _BLUR_OVER_SIDE * side)
        blur = trials.blur(widest * (evolves and given.blur is None))
        return self._finish(fit, scale, evolves or forced, blur), scale

    def _start(self, stray: Tensor, noise: VectorNoise, scale: float) -> VectorFit:
        """Fit without the dynamics, which is enough to find outliers and to bridge holes."""
        given, velocity = self.settings.for_time_scale(scale), scale * self.velocity
        density = noise.density if given.noise is None else given.noise**2
        noise = replace(noise, density=density * scale**2, floor=noise.floor * scale**2)
        canvas, model = Canvas.around(velocity, self.margin), PersistenceModel()
        term = VectorTerm(Measured(velocity, stray, self.variance, noise), canvas)
        # A grid finer than the flow moves in a step would need many steps of the model.
        speed = float(velocity.square().sum(1).nanmean().sqrt().nan_to_num())
        least = min(max(1.5 * speed, _SPACINGS[0]), _SPACINGS[1])
        solver = IncrementalSolver(
            term, (), [model], canvas, self.timing, given, self.report, least
        )
        continued = Trajectory(state_of(term.continued(), canvas.pixels), canvas.pixels)
        state = Iterate.at_rest(canvas, self.timing, given, model)
        spacing = given.grid_spacing or max(_trial_spacing(solver, state), min(canvas.frame) / 64)
        state = replace(state, trajectory=continued.on(canvas.pixels.with_spacing(spacing)))
        return solver.step(solver.step(state))

    def _finish(self, fit: VectorFit, scale: float, evolves: bool, blur: float) -> VectorFit:
        term = fit.solver.term.blurred(blur if self.settings.blur is None else self.settings.blur)
        points = tuple(each.scaled(scale) for each in self.points)
        solver = replace(fit.solver, term=term, observations=points)
        if not evolves:
            return solver.converge(fit)
        model, anchored = self.settings.evolving_model, bool(self.timing.spans)
        held = replace(fit.hyperparameters, model=model, anchored=anchored)
        solver = replace(solver, models=[model], spacing_factor=_FOR_FILAMENTS)
        return solver.converge(replace(fit, hyperparameters=held))


def _trial_spacing(solver: IncrementalSolver[VectorTerm], state: Iterate) -> float:
    return max(math.pi / 2 / solver.term.noise.wavenumber, solver.finest_spacing(state))


def _nominal(scale: float, within: float) -> float:
    """Return 1 for a time scale that is near enough to bear out the units."""
    return 1.0 if 1 / within < scale < within else scale
