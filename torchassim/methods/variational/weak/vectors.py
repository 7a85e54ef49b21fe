"""4D-Var on one window of measured velocity fields, and the trial forecasts that set it up."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchassim.dynamics.models import Model
from torchassim.dynamics.timing import Timing
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import state_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import erode, resize
from torchassim.fields.rings import isotropic
from torchassim.methods.variational.settings import MotionSettings
from torchassim.methods.variational.weak.outer_loop import OuterLoop
from torchassim.observations.outliers import stray_vectors
from torchassim.observations.vector_noise import Survey
from torchassim.observations.vectors import Measured, VectorTerm, blur_symbol

_LEAST_MARGIN = 12
_SPACINGS = (2 / 3, 3.0)
"""The finest grid lies between these. The first holds every wave that the vectors can show."""
_FOR_FILAMENTS = 0.65
"""The dynamics recover finer waves than the vectors show, so the grid is this much finer."""
_ROUGHLY, _NEARLY = 2.5, 1.3
_ABOVE_NOISE = 6.0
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
    """Scores the vorticity inside `window`, for waves up to about `wavenumber`."""

    def __init__(
        self,
        states: Tensor,
        grid: SpectralGrid,
        spans: Sequence[float],
        window: Tensor,
        wavenumber: float,
        model: Model,
    ) -> None:
        lag = max(1, min(_LAG, len(spans) // 2))
        durations = [round(sum(spans[n : n + lag]), 6) for n in range(len(spans) + 1 - lag)]
        self._duration = max(durations, key=durations.count)
        firsts = [n for n, own in enumerate(durations) if own == self._duration]
        firsts = firsts[:: math.ceil(len(firsts) / _FORECASTS)]
        ends = [n + lag for n in firsts]
        self._start = states[firsts] * (grid.k2 < (_CLEAR_OF_NOISE * wavenumber) ** 2)
        self._end, self._window = states[ends], window[ends]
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
        return float((missed.square() * self._window).sum())


class VectorFit(OuterLoop):
    """Fits velocities that were multiplied by `time_scale`.

    They are then in cells per step where they carry the flow, and otherwise of speed 1.
    """

    term: VectorTerm
    settings: MotionSettings

    def __init__(
        self,
        measured: Measured,
        time_scale: float,
        settings: MotionSettings,
        report: Callable[["VectorFit"], None],
        timing: Timing,
    ) -> None:
        velocity, self.time_scale = measured.velocity, time_scale
        self.margin = settings.margin or max(_LEAST_MARGIN, min(velocity.shape[-2:]) // 8)
        self._model = settings.evolving_model
        settings = replace(settings._times(time_scale), dynamics="persistence")
        super().__init__(Canvas.around(velocity, self.margin), settings, report, timing)
        self._model.check(self.canvas.pixels, adjoint=True)
        self.term = VectorTerm(measured, self.canvas)
        self._speed = float(velocity.square().sum(1).nanmean().sqrt().nan_to_num())

    def start(self) -> None:
        """Fit without the dynamics, which is enough to find outliers and to bridge holes."""
        coarse = max(self._trial_spacing(), min(self.canvas.frame) / 64)
        self._regrid(self.settings.grid_spacing or coarse)
        states = state_of(self.term.continued(), pixels := self.canvas.pixels)
        self.trajectory = Trajectory(states, pixels).on(self.trajectory.grid)
        for _ in range(2):
            self._outer_loop(select_model=False)

    def trials(self) -> TrialForecasts:
        pixels = self.canvas.pixels
        grid = pixels.with_spacing(self._trial_spacing())
        states = pixels.resample(state_of(self.term.completed(self.trajectory), pixels), grid)
        inside = erode(self._frame > 0, min(self.canvas.frame) // 16)
        window = resize((inside & self.canvas.embed(self.term.used, 0)).float(), grid.shape)
        reach = self.term.noise.wavenumber
        return TrialForecasts(
            states * grid.resolved, grid, self.timing.spans, window, reach, self._model
        )

    def finish(self, evolves: bool, blur: float) -> None:
        given = self.settings
        self.term.blur = blur if given.blur is None else given.blur
        if evolves:
            model = self._model
            self.settings = replace(given, dynamics=getattr(model, "equations", model.name))
            anchored = bool(self.timing.spans)
            self.hyperparameters = replace(self.hyperparameters, model=model, anchored=anchored)
        self._settle()

    def detail(self) -> Tensor:
        """Return the velocity that the fit misses although it stands well above the noise.

        Accurate vectors keep their walls and shear layers in this way, however fine these are.
        """
        pixels, used = self.canvas.pixels, self.term.used[:, None]
        left = self.canvas.embed(-self.term.residual(self.trajectory) * used, 0)
        left_hat = pixels.to_spectral(left)
        power = pixels.power(left_hat).mean((0, 1))
        density = isotropic(power, pixels) * pixels.area**2 / used.sum((1, 2, 3)).float().mean()
        gain = (1 - _ABOVE_NOISE * self.term.noise.density / density).clamp_min(0).nan_to_num()
        return self.canvas.crop(pixels.to_physical(gain * left_hat))

    def _trial_spacing(self) -> float:
        return max(math.pi / 2 / self.term.noise.wavenumber, self._finest_spacing())

    def _finest_spacing(self) -> float:
        """A grid finer than the flow moves in a step would need many steps of the model."""
        return self.settings.coarsening * min(max(1.5 * self._speed, _SPACINGS[0]), _SPACINGS[1])

    def _follow(self, spacing: float, may_coarsen: bool) -> bool:
        finer = _FOR_FILAMENTS if self.hyperparameters.model.evolves else 1
        return super()._follow(finer * spacing, may_coarsen)


def fit_vectors(
    velocity: Tensor,
    variance: Tensor | None,
    settings: MotionSettings,
    report: Callable[[VectorFit], None],
    timing: Timing,
) -> VectorFit:
    """Choose the time scale, the dynamics and the blur, where they are not given, and fit."""
    stray = stray_vectors(velocity)
    survey = Survey(velocity.masked_fill(stray[:, None], torch.nan), timing.spans)
    forced = settings.models[0].evolves

    def started(scale: float, carried: bool) -> VectorFit:
        noise = survey.noise(scale * carried)
        density = noise.density if settings.noise is None else settings.noise**2
        noise = replace(noise, density=density * scale**2, floor=noise.floor * scale**2)
        measured = Measured(scale * velocity, stray, variance, noise)
        fit = VectorFit(measured, scale, settings, report, timing)
        fit.start()
        return fit

    scale = settings.time_scale or survey.time_scale() or (1.0 if forced else None)
    if scale is None or not timing.spans:
        # A model takes a lone pair to its frames, and needs the true speed for that.
        fit = started((forced and settings.time_scale) or 1 / (survey.speed or 1), carried=False)
        fit.finish(forced, blur=0.0)
        return fit
    fit = started(scale := settings.time_scale or _nominal(scale, _ROUGHLY), carried=True)
    trials = fit.trials()
    better = settings.time_scale or _nominal(scale * trials.pace(), _NEARLY)
    evolves = settings.models[-1].evolves and trials.beat_persistence(better / scale)
    if evolves and better != scale:
        fit = started(better, carried=True)
        trials = fit.trials()
    widest = min(_BLUR_OVER_NOISE * fit.term.noise.width, _BLUR_OVER_SIDE * min(fit.canvas.frame))
    fit.finish(evolves or forced, trials.blur(widest * (evolves and settings.blur is None)))
    return fit


def _nominal(scale: float, within: float) -> float:
    """Return 1 for a time scale that is near enough to bear out the units."""
    return 1.0 if 1 / within < scale < within else scale
