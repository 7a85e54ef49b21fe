"""Starting the filter on the first pair that shows motion, and again if it diverges."""

import logging
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.canvas import Canvas
from torchassim.frames import Frames
from torchassim.methods.base import State
from torchassim.methods.ensemble.cycle import BlowUp, EnsembleCycle
from torchassim.methods.ensemble.initialisation import grid_for
from torchassim.methods.ensemble.observation import ObservedPair
from torchassim.methods.ensemble.point_analysis import in_interval
from torchassim.methods.ensemble.settings import FilterSettings
from torchassim.methods.settings import flow_settings, image_settings
from torchassim.methods.variational.first_guess import PairFit, fit_pair, pair_problem
from torchassim.methods.variational.weak import nonconservative_tracer as changing
from torchassim.observations.contrast import standardise

log = logging.getLogger(__name__)

# Heuristics.
_FEWEST_PIXELS = 36  # That both frames of a pair must show.
_DARK = 0.2  # A frame with under this share of its partner's contrast is taken for a missed flash.
_SUSPICIOUS, _CLEARLY_BETTER = 2.5, 0.5
"""A misfit this many times the usual has a new start tried, which must leave this share of it."""
_TRIAL_MARGIN = 16  # Pixels round the frame, in the grid that a user's model is checked on.
_CREEP = 1.03  # The factor by which the usual misfit may rise in one frame.
_SELECTION_AGE = 2  # Pairs after a start, at which the settings for a changing tracer are tried.


class Tracker:
    """Takes the frames in order. After a `state`, the first is the one that it was saved at."""

    def __init__(
        self, settings: FilterSettings, generator: torch.Generator, state: State | None
    ) -> None:
        self._settings, self._generator = settings, generator
        self.cycle: EnsembleCycle | None = None
        self._last: tuple[Tensor, float] | None = None
        self._usual = self._contrast = 1.0
        self._age = self._poor_pairs = 0
        self._speed: float | None = None
        """What the settings for a changing tracer were made for, if they were selected."""
        if state is not None:
            self._restore(state)

    def saved(self) -> State:
        assert self.cycle is not None, "A filter that has not started has nothing to save."
        return {
            "cycle": self.cycle.saved(),
            "usual_misfit": self._usual,
            "contrast": self._contrast,
            "age": self._age,
            "doubts": self._poor_pairs,
            "changing_tracer_speed": self._speed,
            "random": self._generator.get_state(),
        }

    @torch.inference_mode(False)
    def _restore(self, state: State) -> None:
        self.cycle = EnsembleCycle.restored(state["cycle"], self._settings, self._generator)
        self._usual, self._contrast = state["usual_misfit"], state["contrast"]
        self._age, self._poor_pairs = state["age"], state["doubts"]
        self._speed = state["changing_tracer_speed"]
        if self._speed is not None:
            canvas = self.cycle.pair.canvas
            self._settings = changing.close_settings(self._settings, self._speed, canvas)
        self._generator.set_state(state["random"])

    @torch.inference_mode(False)  # The start needs autograd, whatever mode the caller is in.
    @torch.no_grad()
    def take(self, frame: Frames) -> None:
        """Move to the middle between a single frame and the one before."""
        image, time = frame.load(), frame.times[0]
        last, self._last = self._last, (image, time)
        if last is None:
            return self._check_models(image)
        before = self.cycle
        self._take_pair(torch.cat([last[0], image]), time, (time - last[1]) / frame.step)
        # An ensemble that goes on has had what was measured at the time of the frame before.
        since = math.nextafter(last[1], time) if self.cycle is before else last[1]
        measured = [
            in_interval(each.between(since, time), last[1], time, frame.step)
            for each in frame.observations
        ]
        if self.cycle is not None and any(measured):
            self.cycle.assimilate_points(measured)

    def _check_models(self, image: Tensor) -> None:
        canvas = Canvas.around(image, self._settings.margin or _TRIAL_MARGIN)
        for model in self._settings.models:
            model.check(grid_for(0.0, canvas, self._settings), adjoint=False)

    def _take_pair(self, pair: Tensor, time: float, interval: float) -> None:
        images, contrast = standardise(pair)
        shows, settings = _both_lit(images, time), self._settings.for_contrast(contrast)
        if shows:
            self._contrast = contrast
        try:
            if self.cycle is not None and shows:
                earlier, last = self.cycle.pair, self.cycle.mean()
                self.cycle.assimilate(images, interval, settings)
                self._age += 1
                if not self._restarts_for_changing_tracer(self.cycle, earlier, last):
                    self._restart_if_diverged(self.cycle, time)
            elif self.cycle is not None:
                self.cycle.forecast(interval)
        except BlowUp as cause:
            log.warning("At frame %.10g, %s. The filter starts again.", time, cause)
            self.cycle = None
        if self.cycle is None and shows:
            fit = fit_pair(images, interval, settings)
            if fit.shows_motion:
                self._start(fit, settings)
            else:
                log.warning("Frame %.10g matches the one before no better than noise would.", time)

    def _start(self, fit: PairFit, settings: FilterSettings) -> None:
        self.cycle = EnsembleCycle.started(fit, settings, self._generator)
        self._usual, self._age, self._poor_pairs = self.cycle.misfit(), 0, 0

    def _restarts_for_changing_tracer(
        self, cycle: EnsembleCycle, earlier: ObservedPair, last: Trajectory
    ) -> bool:
        """If it is due, fit those settings to the `earlier` pair, whose analysis was `last`.

        The two fits are compared on the present pair.
        """
        settings, pair = cycle.settings, cycle.pair
        due = self._age == _SELECTION_AGE and settings.localisation and settings.inflation
        if not due or cycle.model.chosen.evolves or not changing.may_change(settings):
            return False
        speed = changing.eddy_speed(last, pair.canvas)
        close = changing.close_settings(settings, speed, pair.canvas)
        trial = pair_problem(earlier.images, earlier.interval, close, is_near=True)
        if not changing.clearly_wins(trial.fit(trial.start(last)).trajectory, last, pair.term, 0):
            return False
        self._settings, self._speed = replace(close, noise=self._settings.noise), speed
        self._start(fit_pair(pair.images, pair.interval, close, cycle.mean()), close)
        return True

    def _restart_if_diverged(self, cycle: EnsembleCycle, time: float) -> None:
        settings, misfit = cycle.settings, cycle.misfit()
        # Without localisation the fit is always poor, and every frame would be a new start.
        suspicious = misfit > _SUSPICIOUS * self._usual + 1e-6 and settings.localisation
        self._usual = min(misfit, _CREEP * self._usual)
        self._poor_pairs = self._poor_pairs + 1 if suspicious else 0
        # No start fits the pair across a cut, so the 2nd, 4th, 8th... poor pair is tried too.
        if self._poor_pairs.bit_count() != 1:
            return
        fit = fit_pair(cycle.pair.images, cycle.interval, settings)
        if fit.shows_motion and fit.misfit < _CLEARLY_BETTER * misfit:
            log.warning("At frame %.10g the flow was lost. The filter starts again.", time)
            self._start(fit, settings)

    def figures(self) -> dict[str, float]:
        """Return the health of the filter."""
        if self.cycle is None:
            return {}
        weighting = self.cycle.weighting
        return {
            "innovation": self.cycle.innovation,
            "effective_sample_size": weighting.effective_size,
            "weight_exponent": weighting.exponent,
        }

    def chosen_settings(self) -> dict[str, Any]:
        """Return the settings in force, under the names by which they can be set."""
        if self.cycle is None:
            return {}
        cycle, model = self.cycle, self.cycle.model
        flow = flow_settings(
            cycle.margin, model.grid, model.chosen, model.spectra, model.default_viscosity
        )
        return cycle.weighed | flow | image_settings(cycle.pair.noise_model, self._contrast)


def _both_lit(images: Tensor, time: float) -> bool:
    shared = images[:, ~images.isnan().any(0)]
    if shared.shape[1] < _FEWEST_PIXELS:
        return False
    contrasts = shared.std(1)
    if contrasts.min() < _DARK * contrasts.max():
        log.warning(
            "Frame %.10g or the one before is nearly blank, so that pair is left out.", time
        )
        return False
    return True
