"""What keeps the spread as wide as the error, where the model's forcing alone would not."""

import torch
from torch import Tensor

from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import centred_fields
from torchassim.fields.resize import resize
from torchassim.fields.rings import isotropic, power_within
from torchassim.methods.ensemble.model import StochasticModel
from torchassim.methods.ensemble.observation import ObservedPair
from torchassim.observations.aperture import hidden_direction

# Heuristics.
_RENEWAL_AREA, _MOST_RENEWED = 4.0, 0.3
"""A mode's variance is renewed at k² times so many pixels² per step, up to this share. Large eddies
go slowly, since their induced velocity reaches far into the frame."""
_CONTOUR_RATE, _CONTOUR_LIMIT = 0.7, 0.3  # Growth per step, up to this share of the variance.


def renew_margin(
    members: Tensor, model: StochasticModel, canvas: Canvas, generator: torch.Generator
) -> Tensor:
    """Replace some of the eddies outside the frame by random ones of the flow's variance.

    What leaves a periodic box comes back on the other side, and the members would agree on it.
    """
    grid, flow = model.grid, model.variances[0]
    frame = resize(canvas.inside, grid.shape)
    outside = (1 - 2 * grid.blur(frame, 4.0)).clamp_min(0)
    rate = (_RENEWAL_AREA * grid.k2).clamp_max(_MOST_RENEWED)
    eddies = centred_fields(rate * flow, grid, generator, len(members))
    return members + _within(outside, eddies - rate / 2 * members, grid)


def bound_unseen(members: Tensor, model: StochasticModel, unseen: Tensor) -> Tensor:
    """Damp the anomalies where nothing is seen, so that they level off at the flow's variance."""
    grid, (flow, forcing) = model.grid, model.variances
    root = (forcing / flow.clamp_min(1e-30) / 2).clamp_max(_MOST_RENEWED).sqrt()
    return members - root * _within(unseen, root * (members - members.mean(0)), grid)


def stretch_along_contours(members: Tensor, model: StochasticModel, pair: ObservedPair) -> Tensor:
    """Inflate the anomalies in the direction that the images hide.

    One flow stirs both the vorticity and the dye, so its jets run along the dye's contours, where
    they are not seen, far more often than a Gaussian prior allows. Inflation lets that part of the
    spread grow until the images limit it, or a shell holds a set share of the flow's variance.
    """
    grid, flow, anomalies = model.grid, model.variances[0], members - members.mean(0)
    xx, xy, yy = hidden_direction(pair.data.curvature[0], grid) * pair.taper
    u, v = velocity_of(anomalies, grid).unbind(-3)
    hidden = state_of(torch.stack([xx * u + xy * v, xy * u + yy * v], dim=-3), grid)
    variance = isotropic(power_within(pair.taper, anomalies, grid).mean(0), grid)
    gain = (1 - variance / (_CONTOUR_LIMIT * flow).clamp_min(1e-30)).clamp_min(0) * grid.resolved
    gain[1] = gain[:, 0, 0] = 0
    return members + _CONTOUR_RATE * gain * hidden


def _within(region: Tensor, states: Tensor, grid: SpectralGrid) -> Tensor:
    """Return the states with their vorticity and divergence cut to a region, and no drift."""
    eddies = grid.resolved * (grid.k2 > 0)
    return eddies * grid.to_spectral(region * grid.to_physical(eddies * states))
