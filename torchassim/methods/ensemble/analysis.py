"""From a forecast ensemble to an analysis: algorithms 3.1 and 4.1 of Beyou et al."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.methods.ensemble.gain import (
    global_increments,
    local_increments,
    sampled_variance,
    spectral_increments,
)
from torchassim.methods.ensemble.resampling import (
    effective_size,
    separation,
    systematic_resample,
    tempering,
)
from torchassim.methods.ensemble.settings import FilterSettings
from torchassim.observations.measurement import Measurement

# Heuristics.
_SPECTRAL_SHARE = _LOCAL_SHARE = 0.5  # Of the log likelihood, for each kind of localisation.
_ITERATIONS = 8  # Of conjugate gradients, on each level.
_RADIUS = 1.5  # Of the localisation in space, in cells.
_KEPT_SIZE = 0.75  # The share of the effective sample size that tempered weights keep.
_LARGEST_EXPONENT = 0.5  # Of the likelihood, in tempered weights.

Measure = Callable[[Tensor, float], Measurement]
"""Measures the flow about a state, at a scale λ."""


def perturbations(measurement: Measurement, members: int, generator: torch.Generator) -> Tensor:
    """Draw each member's γ of (3.11), whitened, and less their mean."""
    like = measurement.innovation
    noise = torch.randn(
        (members, *like.shape), generator=generator, device=like.device, dtype=like.dtype
    )
    return noise - noise.mean(0)


def innovations_of(members: Tensor, measurement: Measurement) -> Tensor:
    """Return R^-½ (y - H x) for each state."""
    velocity = velocity_of(members, measurement.grid)
    return measurement.innovation - measurement.observe(velocity - measurement.reference)


def kalman_update(
    members: Tensor,
    measure: Measure,
    settings: FilterSettings,
    share: float,
    taper: Tensor,
    generator: torch.Generator,
) -> tuple[Tensor, Measurement]:
    """Return the members after all levels, and the last measurement.

    They take in this `share` of the log likelihood. `taper` (y, x) says where there are data.
    """
    if settings.localisation:
        return _localised(members, measure, settings, share, taper, generator)
    # The levels see the same frames, so each takes a part, with its noise widened to match.
    root = (share / settings.levels) ** 0.5
    for scale in settings.windows:
        measurement = measure(members.mean(0), scale)
        anomalies = members - members.mean(0)
        observed = measurement.observe(velocity_of(anomalies, measurement.grid))
        noise = perturbations(measurement, len(members), generator)
        innovations = root * innovations_of(members, measurement) + noise
        members = members + global_increments(anomalies, root * observed, innovations)
    return members, measurement


def _localised(
    forecast: Tensor,
    measure: Measure,
    settings: FilterSettings,
    share: float,
    taper: Tensor,
    generator: torch.Generator,
) -> tuple[Tensor, Measurement]:
    """Localise in wavenumber on every level, and then in space.

    A member keeps one perturbation throughout, as the real data keep one noise. The spread is
    then that of this estimator's errors, even where its gain is not the best one.
    """
    members = forecast
    for level, scale in enumerate(settings.windows):
        measurement = measure(members.mean(0), scale)
        grid = measurement.grid
        if level == 0:
            noise = perturbations(measurement, len(members), generator)
            variance = sampled_variance(forecast - forecast.mean(0), grid, taper)
        passed = share * _SPECTRAL_SHARE * grid.gaussian((scale - settings.window) / 2)
        innovations = innovations_of(members, measurement) + noise
        members = members + spectral_increments(
            passed * variance, measurement, innovations, members - forecast, _ITERATIONS
        )
    root = (share * _LOCAL_SHARE) ** 0.5
    anomalies = velocity_of(members - members.mean(0), grid)
    innovations = innovations_of(members, measurement) + noise
    observed = measurement.observe(anomalies)
    increments = local_increments(anomalies, root * observed, root * innovations, _RADIUS)
    # A taper turns rotation into divergence and back. Each part gets only what its spread allows.
    allowed = (variance / variance.amax(0).clamp_min(1e-30)).sqrt().masked_fill(grid.k2 == 0, 1)
    return members + allowed * state_of(increments, grid), measurement


@dataclass(frozen=True)
class Weighting:
    """What the weights did to one analysis."""

    effective_size: float
    exponent: float
    """Of the likelihood, in the weights."""
    bearable: float
    """The largest exponent that would have kept enough members. The next frame reserves it."""


def weigh_and_resample(
    members: Tensor,
    measurement: Measurement,
    reserved: float | None,
    separate: bool,
    generator: torch.Generator,
) -> tuple[Tensor, Weighting]:
    """Weight the members by the likelihood (3.13), resample them, and `separate` the copies.

    The exponent is the share that the Kalman update has `reserved`, or less if few members would
    survive that. None is the paper's form, with an exponent of 1.
    """
    mean = members.mean(0)
    anomalies = members - mean
    observed = measurement.observe(velocity_of(anomalies, measurement.grid))
    change = observed * (innovations_of(mean, measurement) - observed / 2)
    log_likelihood = change.flatten(1).sum(1, dtype=torch.float64)
    bearable = tempering(log_likelihood, _KEPT_SIZE, _LARGEST_EXPONENT)
    exponent = 1.0 if reserved is None else min(reserved, bearable)
    log_weights = exponent * log_likelihood
    parents = systematic_resample(log_weights, generator)
    chosen = _mix(separation(parents), anomalies) if separate else anomalies[parents]
    # Resampling should not add its own noise to the estimate, which is the weighted mean.
    estimate = _mix(log_weights.softmax(0), members)
    weighting = Weighting(float(effective_size(log_weights)), exponent, bearable)
    return chosen - chosen.mean(0) + estimate, weighting


def _mix(weights: Tensor, states: Tensor) -> Tensor:
    return torch.tensordot(weights.to(states.dtype), states, dims=1)
