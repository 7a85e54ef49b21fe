"""Measurements at points, such as probes, as a term of a fit's cost.

A measurement sees the true flow, of which a grid holds only a part. That representation error is
added to its own, so that even an exact probe has a finite weight.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.gradients import with_gradient
from torchassim.fields.grid import SpectralGrid
from torchassim.frames import Frames
from torchassim.observations.base import Estimate, Quadratic
from torchassim.points import PointObservation

_ERROR_SHARE = 0.5
"""The least representation error, as a share of the RMS error that the images leave. It bounds the
condition number that the points add to the Hessian. Set by hand on simulated turbulence."""
_PRECONDITIONED_SHARE = 0.1
"""The share of the curvature that a preconditioner is told of, as for a wall."""


@dataclass(frozen=True)
class Sites:
    """The distinct places and nodes in time between which some measurements are interpolated.

    However many samples a fixed probe takes, it has one site at each node.
    """

    points: Tensor
    """(2, site): x and y."""
    nodes: Tensor
    """(site,)"""
    index: Tensor
    """(measurement, point, 2): the sites before and after."""
    later: Tensor
    """(measurement,): the weight of the second."""

    @staticmethod
    def of(points: Tensor, time: Tensor, like: Tensor) -> "Sites":
        """Take points (measurement, point, 2) at times that count the nodes from 0."""
        places, place = np.unique(points.cpu().double().numpy() @ [1, 1j], return_inverse=True)
        nodes = torch.stack([time.floor(), time.ceil()], dim=1).long().cpu().numpy()
        keys = nodes[:, None] * len(places) + place.reshape(*points.shape[:2], 1)
        sites, place = np.unique(keys, return_inverse=True)
        at = places[sites % len(places)]
        node, index = (
            torch.as_tensor(n, device=like.device) for n in (sites // len(places), place)
        )
        return Sites(
            like.new_tensor(np.stack([at.real, at.imag])),
            node,
            index.view(keys.shape),
            time.frac().to(like),
        )

    def interpolate(self, values: Tensor) -> Tensor:
        """Return (measurement, point, 2) from velocities (site, 2)."""
        before, after = values[self.index].unbind(2)
        return before.lerp(after, self.later[:, None, None])

    def adjoint(self, values: Tensor) -> Tensor:
        weights = torch.stack([1 - self.later, self.later], dim=1)[:, None, :, None]
        total = values.new_zeros(len(self.nodes), 2)
        return total.index_put_((self.index,), weights * values[:, :, None], accumulate=True)


class SiteSampler:
    """Takes velocities (state, 2, y, x) at sites, each as a weighted sum of some samples."""

    def __init__(
        self,
        points: Tensor,
        states: Tensor,
        weights: Tensor,
        count: int,
        canvas: Canvas,
        grid: SpectralGrid,
    ) -> None:
        """`points` are (2, sample, site), and `states` and `weights` are (sample, site)."""
        self._at = canvas.sampler(points.flatten(1), grid, (states.flatten(), count))
        self._weights = weights

    @staticmethod
    def at_nodes(sites: Sites, count: int, canvas: Canvas, grid: SpectralGrid) -> "SiteSampler":
        """Return the one for `count` fields that are themselves the nodes."""
        ones = torch.ones_like(sites.points[:1])
        return SiteSampler(sites.points[:, None], sites.nodes[None], ones, count, canvas, grid)

    def __call__(self, velocity: Tensor) -> Tensor:
        samples = self._at(velocity.transpose(0, 1)).unflatten(1, self._weights.shape)
        return (self._weights * samples).sum(1).T

    def adjoint(self, values: Tensor) -> Tensor:
        return self._at.adjoint((self._weights * values.T[:, None]).flatten(1)).transpose(0, 1)


@dataclass(frozen=True)
class PointTerm(Quadratic):
    """The cost |residual + jacobian H (w - reference)|² / 2, where H interpolates to the points."""

    sites: Sites
    at: SiteSampler
    reference: Tensor
    residual: Tensor
    """(measurement, value)"""
    jacobian: Tensor
    """(measurement, value, point, 2)"""

    def observe(self, change: Tensor) -> Tensor:
        """Return the change of the residual."""
        return (self.jacobian * self.sites.interpolate(self.at(change))[:, None]).sum((2, 3))

    def adjoint(self, values: Tensor) -> Tensor:
        return self._spread((self.jacobian * values[..., None, None]).sum(1))

    def cost(self, velocity: Tensor) -> Tensor:
        residual = self.residual + self.observe(velocity.detach() - self.reference)
        return with_gradient(residual.square().sum() / 2, velocity, self.adjoint(residual))

    def slope(self, velocity: Tensor) -> Tensor:
        return self.adjoint(self.residual + self.observe(velocity - self.reference))

    def add_curvature(self, change: Tensor, total: Tensor) -> Tensor:
        return total.add_(self.adjoint(self.observe(change)))

    def diagonal(self) -> Tensor:
        precision = self._spread(self.jacobian.square().sum(1)).mean((0, 1))
        return _PRECONDITIONED_SHARE * precision.clamp_min(0)

    def _spread(self, values: Tensor) -> Tensor:
        return self.at.adjoint(self.sites.adjoint(values))


@dataclass(frozen=True)
class Points:
    """An observation at points within one window, whose times count its records from 0."""

    measured: PointObservation
    unit: float
    """The fit's velocity for one pixel per frame."""

    @staticmethod
    def within(frames: Frames) -> tuple["Points", ...]:
        """Return those of some frames. A separate pair has one flow, for all times within it."""
        found, times = [], np.asarray(frames.times, float)
        for observation in frames.observations:
            inside = observation.between(times[0], times[-1])
            place = np.interp(inside.time.cpu().numpy(), times, np.arange(len(times)))
            inside = replace(inside, time=inside.time.new_tensor(place))
            if frames.paired:
                inside = inside[inside.time % 2 <= 1]
                inside = replace(inside, time=inside.time // 2)
            found += [Points(inside, frames.step)] if len(inside) else []
        return tuple(found)

    def scaled(self, factor: float) -> "Points":
        """Return it for a fit of velocities that were multiplied by this."""
        return replace(self, unit=factor * self.unit)

    def linearise(self, about: Estimate) -> PointTerm:
        velocity, staggered = about.velocity, about.timing.staggered
        sites = self.sites(velocity, nodes_per_record=1 + staggered)
        if staggered:
            at, values = _between_states(sites, about)
        else:
            at = SiteSampler.at_nodes(sites, len(velocity), about.canvas, about.grid)
            values = at(velocity)
        representation = ((_ERROR_SHARE * about.error()) ** 2 + about.unresolved) / 2
        variance = representation * self.crowding(max(about.grid.spacing), velocity)
        residual, jacobian = self.linearised(sites.interpolate(values))
        return PointTerm(sites, at, velocity, *whitened(residual, jacobian, variance))

    def sites(self, like: Tensor, nodes_per_record: int = 1) -> Sites:
        return Sites.of(self.measured.points, nodes_per_record * self.measured.time, like)

    def linearised(self, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residual and its Jacobian. A value that has no derivative says nothing."""
        residual, jacobian = self.measured.linearised(velocity.double() / self.unit)
        usable = residual.isfinite() & jacobian.isfinite().flatten(2).all(2)
        return residual.where(usable, 0), jacobian.where(usable[..., None, None], 0) / self.unit

    def crowding(self, width: float, like: Tensor) -> Tensor:
        """Return how many measurements share each one's record and square of this width.

        They share their representation error too, so together they may count only once.
        """
        x, y = (self.measured.points.mean(1) / width).round().long().unbind(1)
        keys = (self.measured.time.round().long() * (y.max() + 2) + y) * (x.max() + 2) + x
        _, group, counts = keys.unique(return_inverse=True, return_counts=True)
        return counts[group].to(like)


def whitened(residual: Tensor, jacobian: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Rescale both for a further error of this variance (measurement,) in u and v at each point."""
    rows = jacobian.flatten(2).double()
    covariance = variance[:, None, None] * rows @ rows.mT
    covariance.diagonal(dim1=1, dim2=2).add_(1)
    both = torch.cat([residual[..., None], rows], dim=2)
    root = torch.linalg.cholesky_ex(covariance)[0]
    both = torch.linalg.solve_triangular(root, both, upper=False).to(variance.dtype)
    return both[..., 0], both[..., 1:].reshape(jacobian.shape)


def _between_states(sites: Sites, about: Estimate) -> tuple[SiteSampler, Tensor]:
    """Return the tangent linear operator, and the velocities (site, 2), of a staggered sequence.

    Even nodes are its frames, and odd ones its states. The velocity at a frame is the one that the
    result will have. A change of it is taken from the states on either side, along the paths if
    the dynamics carry it.
    """
    velocity, count, domain = about.velocity, len(about.velocity), (about.canvas, about.grid)
    nodes = velocity.new_empty(2 * count + 1, *velocity.shape[1:])
    nodes[::2], nodes[1::2] = about.at_frames(), velocity
    values = SiteSampler.at_nodes(sites, len(nodes), *domain)(nodes)
    states = (torch.stack([sites.nodes - 1, sites.nodes]) // 2).clamp(0, count - 1)
    lengths = velocity.new_tensor(about.timing.intervals)[states]
    delay = about.carried * (2 * states + 1 - sites.nodes) * lengths / 2
    points = sites.points[:, None] + delay * values.T[:, None]
    return SiteSampler(points, states, lengths.flip(0) / lengths.sum(0), count, *domain), values
