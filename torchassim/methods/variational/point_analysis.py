"""What measurements at points say of the flow that is too fine or too brief for a fit to hold.

A fit treats that flow as a representation error, and so leaves a residual at an accurate probe.
Optimal interpolation, solved in the space of the observations, then gives the mean of that error
near each point. It is a divergence-free field with a Gaussian spectrum, independent in each record.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.conjugate_gradients import conjugate_gradients
from torchassim.observations.points import Points, PointTerm, SiteSampler, whitened

# All of these constants are set by hand on simulated turbulence.
_LENGTH = 1.5
"""The correlation length of the stream function, in the fit's cells."""
_ERROR_LENGTH = 2.0
"""That of a Gaussian which stands for the correlation of the fit's error, in the same cells."""
_NUGGET = 0.01
"""The share of the variance that no point shares with another. It bounds the condition number."""
_STEPS = 30
"""Of conjugate gradients."""


def interpolate_residuals(
    kinematics: Tensor, observations: Sequence[Points], spacing: float
) -> Tensor:
    """Return the records (record, 4, y, x) of a fit on cells of this width, corrected."""
    length, count = _LENGTH * spacing, len(kinematics)
    canvas = Canvas.around(kinematics, math.ceil(3 * length))
    grid = canvas.pixels.with_spacing(max(length / 3, 1))
    sites = [each.sites(kinematics) for each in observations]
    velocity, linearised = canvas.extend(kinematics[:, :2]), []
    for each, own in zip(observations, sites, strict=True):
        at = SiteSampler.at_nodes(own, count, canvas, canvas.pixels)
        linearised.append(each.linearised(own.interpolate(at(velocity))))
    # By the method of moments: what the squared residuals have beyond the measurements' own noise.
    excess = sum(float((r.square() - 1)[j.flatten(2).any(2)].sum()) for r, j in linearised)
    if excess <= 0:
        return kinematics
    variance = excess / sum(float(jacobian.square().sum()) for _, jacobian in linearised)
    terms, rest = [], kinematics.new_zeros(())
    for each, own, (residual, jacobian) in zip(observations, sites, linearised, strict=True):
        unshared = _NUGGET + each.crowding(length, kinematics) * _between_records(own.later)
        at = SiteSampler.at_nodes(own, count, canvas, grid)
        terms.append(PointTerm(own, at, rest, *whitened(residual, jacobian, variance * unshared)))
    spectrum = grid.k2 * grid.gaussian(length)
    spectrum *= 2 * variance * math.prod(grid.shape) / (spectrum * grid.multiplicity).sum()
    spectrum = torch.stack([spectrum, torch.zeros_like(spectrum)])

    def increment(weights: Tensor) -> Tensor:
        parts = zip(terms, weights.split([term.residual.numel() for term in terms]), strict=True)
        forcing = [term.adjoint(part.view_as(term.residual)) for term, part in parts]
        return spectrum * state_of(torch.stack(forcing).sum(0), grid)

    def covariance(weights: Tensor) -> Tensor:
        velocity = velocity_of(increment(weights), grid)
        return weights + torch.cat([term.observe(velocity).flatten() for term in terms])

    innovation = -torch.cat([term.residual.flatten() for term in terms])
    weights = conjugate_gradients(covariance, innovation, torch.clone, _STEPS, torch.dot)
    return kinematics + Trajectory(increment(weights), grid).kinematics(canvas)


def narrow_error_bars(
    std: Tensor, kinematics: Tensor, observations: Sequence[Points], spacing: float
) -> Tensor:
    """Return the deviations (record, 2, y, x) that are left once the points are known too.

    A point of precision d, at which the error has the variance σ², takes the share ρ² d σ² /
    (1 + d σ²) off the variance at a place whose error has the correlation ρ with its own. The
    shares of several add, but leave no less than if they had all measured that place itself.
    """
    width, variance = _ERROR_LENGTH * spacing / math.sqrt(2), std.square()
    precision = torch.zeros_like(std)
    for each in observations:
        _add_precision(precision, each, variance, kinematics[:, :2])
    canvas = Canvas.around(std, math.ceil(2 * width))
    parts = canvas.embed(
        torch.stack([precision * variance / (1 + precision * variance), precision]), 0
    )
    share, near = (
        2 * math.pi * width**2 * canvas.crop(canvas.pixels.blur(parts, width)).clamp_min(0)
    )
    return (variance * torch.maximum(1 - share, 1 / (1 + near * variance))).sqrt()


def _add_precision(total: Tensor, observation: Points, variance: Tensor, velocity: Tensor) -> None:
    """Add what each measurement tells of each component, at the nearest pixel and record."""
    measured, (rows, columns) = observation.measured, total.shape[-2:]
    x, y = measured.points.round().long().to(total.device).unbind(2)
    record = measured.time.round().long().to(total.device)[:, None]
    where = record, y.clamp(0, rows - 1), x.clamp(0, columns - 1)
    squares = observation.linearised(velocity.movedim(1, 3)[where])[1].square()
    parts = squares * variance.movedim(1, 3)[where][:, None]
    # The other components that a value depends on are noise to this one.
    unshared = 3 * _NUGGET + _between_records(measured.time.frac()).to(parts)[:, None, None, None]
    noise = parts.sum((2, 3), keepdim=True) - (1 - unshared.clamp_max(1)) * parts
    crowding = observation.crowding(1.0, parts)[:, None, None, None]
    precision = (squares / (1 + crowding * noise)).sum(1).to(total)
    total.movedim(1, 3).index_put_(where, precision, accumulate=True)


def _between_records(phase: Tensor) -> Tensor:
    """Return the share of the variance that neither record knows of, at this phase between two."""
    return (4 * phase * (1 - phase)) ** 2
