"""A filter's life: it starts on the first pair that shows something, and again if it gets lost."""

import logging
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchassim.dynamics.models import NavierStokesModel, PersistenceModel
from torchassim.methods.base import State
from torchassim.methods.ensemble.cycle import EnsembleCycle
from torchassim.methods.ensemble.recovery import BlowUp
from torchassim.methods.ensemble.settings import FilterSettings
from torchassim.methods.settings import flow_settings, image_settings
from torchassim.methods.variational.first_guess import (
    PairFit,
    changing_tracer_speed,
    close_settings,
    fit_pair,
)
from torchassim.observations.contrast import standardise

log = logging.getLogger(__name__)

_FEWEST_PIXELS = 36
_DARK = 0.2
"""A frame with under this share of its partner's contrast is taken for a missed flash."""
_SUSPICIOUS, _CLEARLY_BETTER = 2.5, 0.5
"""A misfit this many times the usual has a new start tried, which must leave this share of it."""
_CREEP = 1.03
"""How fast the usual misfit may rise, per frame."""
_SELECTION_AGE = 2
"""Pairs after a start, at which the settings for a changing tracer are tried."""


class Tracker:
    def __init__(self, settings: FilterSettings, generator: torch.Generator) -> None:
        self._settings, self._generator = settings, generator
        self.cycle: EnsembleCycle | None = None
        self._usual = self._contrast = self._interval = 1.0
        self._age = self._doubts = 0
        self._speed: float | None = None
        """What the settings for a changing tracer were made for, if they have won."""

    def saved(self) -> State:
        assert self.cycle is not None, "A filter that has not started has nothing to save."
        return {
            "cycle": self.cycle.saved(),
            "usual_misfit": self._usual,
            "contrast": self._contrast,
            "age": self._age,
            "doubts": self._doubts,
            "changing_tracer_speed": self._speed,
            "random": self._generator.get_state(),
        }

    def restore(self, state: State) -> None:
        self.cycle = EnsembleCycle.restored(state["cycle"], self._settings, self._generator)
        self._usual, self._contrast = state["usual_misfit"], state["contrast"]
        self._age, self._doubts = state["age"], state["doubts"]
        self._speed = state["changing_tracer_speed"]
        if self._speed is not None:
            self._settings = close_settings(self._settings, self._speed, self.cycle.canvas)
        self._generator.set_state(state["random"])

    def take(self, pair: Tensor, time: float, interval: float) -> None:
        """Move to the middle of two frames (2, y, x), the second at this time, so many steps on."""
        self._interval = interval
        images, contrast = standardise(pair)
        shows = _both_lit(images, time)
        settings = self._settings.for_contrast(contrast)
        if shows:
            self._contrast = contrast
        try:
            if self.cycle is not None and shows:
                self._assimilate(self.cycle, images, settings, time)
            elif self.cycle is not None:
                self.cycle.coast(settings, interval)
        except BlowUp as cause:
            log.warning("At frame %.10g, %s. The filter starts again.", time, cause)
            self.cycle = None
        if self.cycle is None and shows:
            fit = fit_pair(images, interval, settings, settings.prior)
            if fit.shows_motion:
                self._start(fit, settings)
            else:
                log.warning("Frame %.10g matches the one before no better than noise would.", time)

    def _start(self, fit: PairFit, settings: FilterSettings) -> None:
        self.cycle = EnsembleCycle.started(fit, settings, self._generator)
        self._usual, self._age, self._doubts = self.cycle.misfit(), 0, 0

    def _assimilate(
        self, cycle: EnsembleCycle, images: Tensor, settings: FilterSettings, time: float
    ) -> None:
        earlier, last = cycle.sensor, cycle.mean()
        cycle.assimilate(images, settings, self._interval)
        self._age += 1
        due = self._age == _SELECTION_AGE and settings.localisation and settings.inflation
        if due and cycle.model.lead <= 0:
            speed = changing_tracer_speed(
                earlier.images,
                earlier.interval,
                settings,
                settings.prior,
                last,
                cycle.canvas,
                cycle.sensor.term,
            )
            if speed is not None:
                close = close_settings(settings, speed, cycle.canvas)
                self._settings, self._speed = replace(close, noise=self._settings.noise), speed
                self._start(
                    fit_pair(images, self._interval, close, close.prior, cycle.mean()), close
                )
                return
        self._keep_or_restart(cycle.misfit(), images, settings, time)

    def _keep_or_restart(
        self, misfit: float, images: Tensor, settings: FilterSettings, time: float
    ) -> None:
        # Without localisation the fit is always poor, and every frame would be a new start.
        suspicious = misfit > _SUSPICIOUS * self._usual + 1e-6 and settings.localisation
        self._usual = min(misfit, _CREEP * self._usual)
        self._doubts = self._doubts + 1 if suspicious else 0
        # No start fits the pair across a cut, so the 2nd, 4th, 8th... poor pair is tried too.
        if self._doubts.bit_count() != 1:
            return
        fit = fit_pair(images, self._interval, settings, settings.prior)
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
        model = self.cycle.model
        used = (
            NavierStokesModel(model.navier_stokes.viscosity)
            if model.lead > 0
            else PersistenceModel()
        )
        return (
            self.cycle.weighed
            | flow_settings(self.cycle.margin, model.grid, used, model.spectra)
            | image_settings(self.cycle.sensor.term.noise_model, self._contrast)
        )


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
