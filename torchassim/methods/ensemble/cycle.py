"""The filter's cycle for one pair of frames. Numbers are those of Beyou et al. (2013)."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.kinematics import kinematics_of_state
from torchassim.fields.random import centred_fields
from torchassim.fields.resize import resize
from torchassim.fields.rings import isotropic, power_within
from torchassim.methods.base import State
from torchassim.methods.ensemble import analysis, inflation, model_error
from torchassim.methods.ensemble.gain import sampled_variance
from torchassim.methods.ensemble.initialisation import first_members, first_model, grid_for
from torchassim.methods.ensemble.model import StochasticModel
from torchassim.methods.ensemble.model_error import Trend
from torchassim.methods.ensemble.observation import ObservedPair
from torchassim.methods.ensemble.point_analysis import ExtendedEnsemble, analyse_points
from torchassim.methods.ensemble.settings import FilterSettings
from torchassim.methods.variational.evidence import ObservationStatistics, resolution
from torchassim.methods.variational.first_guess import PairFit
from torchassim.observations.measurement import Measurement
from torchassim.points import PointObservation
from torchassim.priors.adapters import shift_of_draws
from torchassim.priors.matern import Spectra
from torchassim.priors.spectral import SpectralPrior

log = logging.getLogger(__name__)

# Heuristics.
_REGRIDDING = 1.3  # The grid is replaced by one that resolves so many times its wavenumber.
_INNOVATION_LIMIT, _ATTEMPTS = 1.4, 4  # Innovations so many times too large redraw the forcing.
_STORED_AS_THEY_ARE = "margin", "members", "weighed", "interval", "innovation"
_OUTLYING = 10.0  # A member so many times as fast as the median one has blown up. A heuristic.


@dataclass(eq=False, kw_only=True)
class EnsembleCycle:
    """Holds the members at the middle of the last pair of frames. Times are in steps."""

    settings: FilterSettings
    generator: torch.Generator
    margin: int
    model: StochasticModel
    members: Tensor
    pair: ObservedPair
    """The last one that showed anything."""
    interval: float
    """Between the last two frames."""
    weighed: dict[str, float]
    """The weight that a denoiser got on the first pair, if the prior is one."""
    weighting: analysis.Weighting
    trend: Trend
    innovation: float = 1.0
    """The size of the last innovations, over the size that the forecast expected."""
    _extended: ExtendedEnsemble | None = field(default=None, init=False)

    def assimilate(self, images: Tensor, interval: float, settings: FilterSettings) -> None:
        """Algorithm 4.1: move on to the middle of two standardised images, and take them in."""
        self.settings = settings
        self._refine_grid()
        self.pair = ObservedPair(images, self.pair.canvas, self.model.grid, settings, interval)
        span = self._span_to(interval)
        measurement = self._select_model(span)
        self._advance(1 - self.pair.seen, span)  # The forecast (3.10): the dynamics of (4.1), ...
        if settings.inflation:
            self.members = inflation.stretch_along_contours(self.members, self.model, self.pair)
        forecast = self.members.mean(0)
        self._add_forcing(measurement, span)  # ... and the random forcing (4.4).
        self._analyse()  # The update (4.6), the weights (3.13) and the resampling.
        self.trend = self.trend.after((self.members.mean(0) - forecast) / span)
        self.model = model_error.fit_flow(self.model, self.members, self.pair.taper, settings)

    def forecast(self, interval: float) -> None:
        """Move on by (3.10) alone, past a pair of frames that shows nothing."""
        span, grid = self._span_to(interval), self.model.grid
        self._advance(torch.ones_like(self.pair.seen), span)
        self.members, self.trend = self._forced(self.members, span), Trend.none(grid)

    def assimilate_points(self, observations: Sequence[PointObservation]) -> None:
        """Update the members by what was measured `in_interval`, between the last two frames.

        This follows the resampling, so that exact measurements cannot make the weights degenerate.
        """
        model, members, generator = self.model, self.members, self.generator
        variance = sampled_variance(members - members.mean(0), model.grid, self.pair.taper)
        ends = torch.stack([self._expected(side) for side in (-1, 1)])
        prior = ExtendedEnsemble.of(members, variance, ends, model, self.interval, generator)
        self._extended = analyse_points(prior, observations, self.pair.canvas, generator)
        self.members = self._extended.at(0) * model.grid.resolved

    def estimate(self, side: int) -> tuple[Tensor, Tensor]:
        """Return the flow (4, y, x) and its error bars (2, y, x) at the frame before or after."""
        model, grid, canvas = self.model, self.model.grid, self.pair.canvas
        if self._extended is None:
            state, spread = self._expected(side), velocity_of(self.members, grid).var(0)
            variance = resize(spread, canvas.pixels.shape)
            variance = variance + model.variance_beside_members(self.interval / 2, grid.k_max)
        else:  # The spread dips at a probe, more narrowly than the cells would show.
            members = self._extended.at(side)
            state, variance = members.mean(0), velocity_of(members, grid, canvas.pixels).var(0)
            variance = variance + model.variance_beside_members(0.0, torch.pi / max(grid.spacing))
        kinematics = kinematics_of_state(state, grid, canvas.pixels)
        return canvas.crop(kinematics), canvas.crop(variance).sqrt()

    def mean(self) -> Trajectory:
        return Trajectory(self.members.mean(0, keepdim=True), self.model.grid)

    def misfit(self) -> float:
        """Return the mean squared grey level that the mean leaves in the last pair."""
        return self.pair.term.misfit(self.mean(), 0)

    @torch.no_grad()  # A model may have parameters that ask for gradients.
    def _expected(self, side: int) -> Tensor:
        """Return the mean, carried to a frame by the dynamics and the trend."""
        offset = side * self.interval / 2
        state = self.model.dynamics.advance(self.members.mean(0), offset)
        return state + offset * self.trend.per_step()

    def _span_to(self, interval: float) -> float:
        """Take up the next pair, whose frames are this far apart. Return the time to its middle."""
        span, self.interval, self._extended = (self.interval + interval) / 2, interval, None
        return span

    def _select_model(self, span: float) -> Measurement:
        """Score the candidates on the new pair. Return it, linearised about the mean's forecast."""
        model, pair, last = self.model, self.pair, self.members.mean(0)
        measurement = pair.linearise(model, model.dynamics.advance(last, span))
        if len(self.settings.models) > 1:
            self.model = model_error.score_models(model, last, measurement, pair.taper, span)
        return measurement

    def _advance(self, unseen: Tensor, span: float) -> None:
        """The deterministic part of (3.10), and the mean of its forcing, as one batch."""
        model, canvas = self.model, self.pair.canvas
        members = without_blow_ups(model.dynamics.advance(self.members, span), model.grid)
        self.members = inflation.bound_unseen(members, model, unseen)
        if self._prior_weight:
            self.members = self.members + self._prior_shift(span * model.variances[1])
        if self.settings.inflation:
            self.members = inflation.renew_margin(self.members, model, canvas, self.generator)

    def _forced(self, members: Tensor, span: float) -> Tensor:
        forcing = math.sqrt(span) * self.model.forcing(len(members), self.generator)
        return without_blow_ups(members + forcing, self.model.grid)

    def _add_forcing(self, measurement: Measurement, span: float) -> None:
        """Add the forcing, and fit its spectrum to the innovations: the adaptive inflation."""
        unforced = self.members
        noise = analysis.perturbations(measurement, len(unforced), self.generator)
        for attempt in range(_ATTEMPTS if self.settings.inflation else 1):
            self.members = self._forced(unforced, span)
            innovations = analysis.innovations_of(self.members, measurement) + noise
            self.model, size = model_error.fit_forcing(
                self.model, innovations, measurement, self.pair.taper, self.settings
            )
            if attempt == 0:
                self.innovation = size
            if size < _INNOVATION_LIMIT:
                break

    def _analyse(self) -> None:
        """With tempering, the Kalman update leaves a share of the likelihood to the weights."""
        model, pair, settings, generator = self.model, self.pair, self.settings, self.generator
        tempered, measure = settings.weights == "tempered", partial(pair.measure, model)
        share = self.weighting.bearable if tempered else 0.0
        members, last = analysis.kalman_update(
            self.members, measure, settings, 1 - share, pair.taper, generator
        )
        self.members = without_blow_ups(members * (model.variances.sum(0) > 0), model.grid)
        if settings.weights is not None:
            reserved, separate = share if tempered else None, tempered and settings.inflation
            self.members, self.weighting = analysis.weigh_and_resample(
                self.members, last, reserved, separate, generator
            )

    @property
    def _prior_weight(self) -> float:
        """A spectral prior has none, since the draws are already from it."""
        spectral = isinstance(self.settings.prior, SpectralPrior)
        return 0.0 if spectral else self.weighed.get("prior_weight", 1.0)

    def _prior_shift(self, variance: Tensor) -> Tensor:
        """Return how the prior shifts draws about the members: at most about as far as they go."""
        grid, prior, members = self.model.grid, self.settings.prior, self.members
        noise = (max(self.pair.information(), 1e-6) * grid.spacing[0] * grid.spacing[1]) ** -0.5
        fitted = self.model.spectra.gaussians(grid)[0]
        shift = shift_of_draws(prior, members, variance, noise, fitted, self.generator)
        size = (shift.abs().square() / variance.clamp_min(1e-30)).sum((1, 2, 3), keepdim=True)
        return self._prior_weight * (shift * (1 + size / (variance > 0).sum()).rsqrt())

    def _refine_grid(self) -> None:
        """Move to a finer grid if the flow has come to need one, as when it starts from rest."""
        canvas, old = self.pair.canvas, self.model.grid
        statistics = ObservationStatistics(1, self.pair.information())
        wavenumber, _ = resolution(self.model.spectra, statistics, canvas.pixels)
        new = grid_for(2 * torch.pi / 3 / wavenumber, canvas, self.settings)
        if new.k_max > _REGRIDDING * old.k_max:
            self.model, self.trend = replace(self.model, grid=new), Trend.none(new)
            unknown = self.model.variances[0] * (new.k2 >= old.k_max**2)
            finer = centred_fields(unknown, new, self.generator, len(self.members))
            self.members = old.resample(self.members, new) + finer

    @classmethod
    def started(cls, fit: PairFit, settings: FilterSettings, generator: torch.Generator) -> Self:
        problem, (interval,) = fit.problem, fit.problem.timing.intervals
        grid = grid_for(fit.spacing, problem.canvas, settings)
        state = fit.trajectory.on(grid).states[0]
        pair = ObservedPair(problem.images, problem.canvas, grid, settings, interval)
        model = first_model(fit.spectra, state, grid, pair.taper, settings)
        measurement = pair.linearise(model, state)
        cycle = cls(
            settings=settings,
            generator=generator,
            margin=problem.margin,
            model=model,
            members=first_members(state, model, measurement, settings.members, generator),
            pair=pair,
            interval=interval,
            weighed=fit.weighed,
            weighting=analysis.Weighting(settings.members, exponent=0.0, bearable=0.0),
            trend=Trend.none(grid),
        )
        if cycle._prior_weight:  # The fit has taken in the prior, so the mean stays.
            power = power_within(pair.taper, cycle.members - state, grid).mean(0)
            shift = cycle._prior_shift(isotropic(power, grid) / grid.multiplicity)
            cycle.members = cycle.members + shift - shift.mean(0)
        cycle.model = model_error.fit_flow(model, cycle.members, pair.taper, settings)
        return cycle

    def saved(self) -> State:
        return {name: getattr(self, name) for name in _STORED_AS_THEY_ARE} | {
            "cells": list(self.model.grid.shape),
            "spectra": self.model.spectra.saved(),
            "lead": self.model.score,
            "sensor": self.pair.saved(),
            "weighting": asdict(self.weighting),
            "trend": [self.trend.last, self.trend.products, self.trend.squares],
        }

    @classmethod
    def restored(cls, state: State, settings: FilterSettings, generator: torch.Generator) -> Self:
        canvas = Canvas.around(state["sensor"]["images"], state["margin"])
        grid = replace(canvas.pixels, shape=tuple(state["cells"]))
        spectra = Spectra.restored(state["spectra"])
        return cls(
            settings=settings,
            generator=generator,
            model=StochasticModel(grid, spectra, settings.models, state["lead"]),
            pair=ObservedPair.restored(state["sensor"], canvas, grid, settings),
            weighting=analysis.Weighting(**state["weighting"]),
            trend=Trend(grid, *state["trend"]),
            **{name: state[name] for name in _STORED_AS_THEY_ARE},
        )


class BlowUp(Exception):
    """Too few members are sound to go on from."""


def without_blow_ups(members: Tensor, grid: SpectralGrid) -> Tensor:
    """Replace members that are not finite, far faster than most, or too fast to be filmed.

    Each becomes the mirror image of a sound one, about their mean.
    """
    speed = velocity_of(members, grid).abs().amax((-3, -2, -1)).nan_to_num(torch.inf)
    lost = (speed > _OUTLYING * speed.median() + 1) | (speed > max(grid.size) / 2)
    count = int(lost.sum())
    if count == 0:
        return members
    if 2 * count >= len(members):
        raise BlowUp(f"{count} of {len(members)} members blew up")
    log.warning("%d of %d members blew up, and were replaced.", count, len(members))
    sound, members = members[~lost], members.clone()
    members[lost] = 2 * sound.mean(0) - sound[:count]
    return members
