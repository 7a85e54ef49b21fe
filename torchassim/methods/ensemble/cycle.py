"""An ensemble that follows a flow: forecast, inflation and update, one pair of frames at a time."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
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
from torchassim.methods.ensemble.initialisation import first_members, first_model
from torchassim.methods.ensemble.model import Model
from torchassim.methods.ensemble.model_error import Trend
from torchassim.methods.ensemble.observation import Sensor
from torchassim.methods.ensemble.prior_shift import Tilt
from torchassim.methods.ensemble.recovery import without_blow_ups
from torchassim.methods.ensemble.settings import FilterSettings
from torchassim.methods.variational.evidence import ObservationStatistics, resolution
from torchassim.methods.variational.first_guess import PairFit
from torchassim.observations.measurement import Measurement
from torchassim.priors.matern import Spectra

_SPACINGS = (3.2, 6.0)
_REFINEMENT = 1.3
"""A filter gathers many pairs, so its cells are this much finer than one pair could use."""
_INNOVATION_LIMIT, _ATTEMPTS = 1.4, 4
"""Innovations this much larger than expected have the forcing refitted and drawn again."""


@dataclass(eq=False)
class EnsembleCycle:
    """Holds the members at the middle of the last pair of frames."""

    canvas: Canvas
    margin: int
    model: Model
    members: Tensor
    sensor: Sensor
    weighed: dict[str, float]
    """The weight that a denoiser got on the first pair, if the prior is one."""
    weighting: analysis.Weighting
    _trend: Trend
    _interval: float
    _tilt: Tilt
    _generator: torch.Generator
    innovation: float = 1.0
    """The size of the last innovations, over the size that the forecast expected."""

    @classmethod
    def started(cls, fit: PairFit, settings: FilterSettings, generator: torch.Generator) -> Self:
        grid = _grid_for(fit.spacing, fit.canvas, settings)
        weighed, interval = fit.weighed, fit.interval
        state = fit.trajectory.on(grid).states[0]
        sensor = Sensor(fit.images, fit.canvas, grid, settings, interval)
        model = first_model(fit.spectra, state, grid, sensor.taper, settings)
        members = first_members(
            state, model, sensor.linearise(model, state), settings.members, generator
        )
        weighting = analysis.Weighting(settings.members, exponent=0.0, bearable=0.0)
        tilt = Tilt(settings.prior, weighed.get("prior_weight", 1.0), generator)
        parts = model, members, sensor, weighed, weighting, Trend(grid), interval, tilt
        cycle = cls(fit.canvas, fit.margin, *parts, generator)
        if tilt.acts:
            power = power_within(sensor.taper, members - state, grid).mean(0)
            shift = cycle._shift(isotropic(power, grid) / grid.multiplicity)
            cycle.members = members + shift - shift.mean(0)  # The fit has heard the prior.
        cycle.model = model_error.fit_flow(model, cycle.members, sensor.taper, settings)
        return cycle

    def saved(self) -> State:
        return {
            "margin": self.margin,
            "cells": list(self.model.grid.shape),
            "spectra": self.model.spectra.saved(),
            "lead": self.model.lead,
            "members": self.members,
            "sensor": self.sensor.saved(),
            "weighed": self.weighed,
            "weighting": asdict(self.weighting),
            "trend": self._trend.saved(),
            "interval": self._interval,
            "innovation": self.innovation,
        }

    @classmethod
    def restored(cls, state: State, settings: FilterSettings, generator: torch.Generator) -> Self:
        images = state["sensor"]["images"].to(generator.device)
        canvas = Canvas.around(images, state["margin"])
        grid = replace(canvas.pixels, shape=tuple(state["cells"]))
        spectra = Spectra.restored(state["spectra"])
        return cls(
            canvas,
            state["margin"],
            Model(grid, spectra, state["lead"], settings.viscosity, settings.closure),
            state["members"].to(grid.device),
            Sensor.restored(state["sensor"], canvas, grid, settings),
            state["weighed"],
            analysis.Weighting(**state["weighting"]),
            Trend.restored(state["trend"], grid),
            state["interval"],
            Tilt(settings.prior, state["weighed"].get("prior_weight", 1.0), generator),
            generator,
            state["innovation"],
        )

    @cached_property
    def _frame(self) -> Tensor:
        return self.canvas.embed(self.canvas.pixels.k2.new_ones(self.canvas.frame), margin=0)

    def coast(self, settings: FilterSettings, interval: float = 1.0) -> None:
        """Move on by one frame, without seeing anything."""
        span = self._span_to(interval)
        self._advance(self._frame.new_ones(self.model.grid.shape), settings, span)
        self.members = self.members + self._forcing(settings.members, span)
        self.members = without_blow_ups(self.members, self.model.grid)
        self._trend = Trend(self.model.grid)

    def assimilate(self, images: Tensor, settings: FilterSettings, interval: float = 1.0) -> None:
        """Move on to the middle of these two standardised images, and take them in."""
        self._refine(settings)
        self.sensor = sensor = Sensor(images, self.canvas, self.model.grid, settings, interval)
        last, span = self.members.mean(0), self._span_to(interval)
        preview = sensor.linearise(self.model, self.model.dynamics.advance(last, span))
        if settings.dynamics is None:
            self.model = model_error.choose_dynamics(self.model, last, preview, sensor.taper, span)
        self._advance(1 - sensor.seen, settings, span)
        if settings.inflation:
            self.members = inflation.stretch_along_contours(
                self.members, self.model, sensor.data.curvature[0], sensor.taper
            )
        forecast = self.members.mean(0)
        self._force(preview, settings, span)
        self._update(settings)
        self._trend.add((self.members.mean(0) - forecast) / span)
        self.model = model_error.fit_flow(self.model, self.members, sensor.taper, settings)

    def mean(self) -> Trajectory:
        return Trajectory(self.members.mean(0, keepdim=True), self.model.grid)

    def misfit(self) -> float:
        """Return the mean squared grey level that the mean leaves in the last pair."""
        return self.sensor.term.misfit(self.mean(), 0)

    def estimate(self, offset: float) -> tuple[Tensor, Tensor]:
        """Return the flow (4, y, x) and its error bars (2, y, x), `offset` intervals from now."""
        model, canvas, offset = self.model, self.canvas, offset * self._interval
        state = model.dynamics.advance(self.members.mean(0), offset)
        state = state + offset * self._trend.per_frame()
        variance = resize(velocity_of(self.members, model.grid).var(0), canvas.pixels.shape)
        variance = variance + model.variance_beside_members(abs(offset))
        kinematics = kinematics_of_state(state, model.grid, canvas.pixels)
        return canvas.crop(kinematics), canvas.crop(variance).sqrt()

    def _span_to(self, interval: float) -> float:
        """Take up the next pair, whose frames are this far apart. Return the time to its middle."""
        span, self._interval = (self._interval + interval) / 2, interval
        return span

    def _shift(self, variance: Tensor) -> Tensor:
        information = float(self.sensor.data.mean_information())
        return self._tilt.shift(self.members, variance, self.model, information)

    def _forcing(self, members: int, span: float) -> Tensor:
        return math.sqrt(span) * self.model.forcing(members, self._generator)

    def _advance(self, unseen: Tensor, settings: FilterSettings, span: float) -> None:
        """The deterministic part of (3.10), and the mean of its forcing, as one batch."""
        model, grid = self.model, self.model.grid
        members = without_blow_ups(model.dynamics.advance(self.members, span), grid)
        self.members = inflation.bound_unseen(members, model, unseen)
        if self._tilt.acts:
            self.members = self.members + self._shift(span * model.variances[1])
        if settings.inflation:
            outside = (1 - 2 * grid.blur(resize(self._frame, grid.shape), 4.0)).clamp_min(0)
            self.members = inflation.renew_margin(self.members, model, outside, self._generator)

    def _force(self, measurement: Measurement, settings: FilterSettings, span: float) -> None:
        """Add the forcing, and fit its spectrum to the innovations: the adaptive inflation."""
        unforced, count = self.members, settings.members
        noise = analysis.perturbations(measurement, count, self._generator)
        for attempt in range(_ATTEMPTS if settings.inflation else 1):
            forced = unforced + self._forcing(count, span)
            self.members = without_blow_ups(forced, self.model.grid)
            innovations = analysis.innovations_of(self.members, measurement) + noise
            self.model, size = model_error.fit_forcing(
                self.model, innovations, measurement, self.sensor.taper, settings
            )
            if attempt == 0:
                self.innovation = size
            if size < _INNOVATION_LIMIT:
                break

    def _update(self, settings: FilterSettings) -> None:
        model, sensor = self.model, self.sensor
        tempered = settings._weights == "tempered"
        reserved = self.weighting.bearable if tempered else 0.0
        members, last = analysis.kalman_update(
            self.members,
            partial(sensor.measure, model),
            settings,
            1 - reserved,
            sensor.taper,
            self._generator,
        )
        self.members = without_blow_ups(members * (model.variances.sum(0) > 0), model.grid)
        if settings._weights is not None:
            self.members, self.weighting = analysis.weigh_and_resample(
                self.members,
                last,
                reserved if tempered else None,
                separate=tempered and settings.inflation,
                generator=self._generator,
            )

    def _refine(self, settings: FilterSettings) -> None:
        """Move to a finer grid if the flow has come to need one, as when it starts from rest."""
        statistics = ObservationStatistics.of(1, float(self.sensor.data.mean_information()), 0.0)
        wavenumber, _ = resolution(self.model.spectra, statistics, self.canvas.pixels)
        old, new = self.model.grid, _grid_for(2 * torch.pi / 3 / wavenumber, self.canvas, settings)
        if new.k_max > _REFINEMENT * old.k_max:
            self.model, self._trend = replace(self.model, grid=new), Trend(new)
            unknown = self.model.variances[0] * (new.k2 >= old.k_max**2)
            finer = centred_fields(unknown, new, self._generator, settings.members)
            self.members = old.resample(self.members, new) + finer


def _grid_for(spacing: float, canvas: Canvas, settings: FilterSettings) -> SpectralGrid:
    """Return the grid for images of which one pair resolves cells of this size."""
    wanted = min(max(spacing / _REFINEMENT, _SPACINGS[0]), _SPACINGS[1])
    return canvas.pixels.with_spacing(settings.grid_spacing or wanted)
