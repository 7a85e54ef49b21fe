"""What a local fit is fitted to: successive frames, frames two apart, and other observations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.dynamics.timing import Timing, per_pair
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import state_of
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.local_mean import positive_blur
from torchassim.methods.variational.evidence import SLOW_CHANGE, ObservationStatistics
from torchassim.methods.variational.local.transport import Advection
from torchassim.observations.base import Composed, Quadratic
from torchassim.observations.brightness import NormalEquations
from torchassim.observations.image import ImageTerm

_RESPONSE = 0.85
"""The robust weights fall as a residual grows, so the gradient responds to a shift by only this
share of the curvature. It is from 0.8 to 0.87 on simulated particles."""
_LEAST_TRUST = 0.2
"""Frames that are not yet aligned look like noise too, and must still pull on the flow."""
_SAFE_RESPONSE = 0.6
"""Noise lowers the curvature by at most this factor, overall and again in each cell. With less, a
Gauss-Newton step can overshoot by so much that the fit diverges."""
_RINGING = 0.05
"""A cell with under this share of the curvature around it has a gradient that is mostly the ringing
of its neighbours'. It is set by hand on simulated particles."""


@dataclass(frozen=True)
class LongPairs(Composed):
    """Pairs that skip a frame. They see the mean velocity along the paths of two intervals."""

    data: NormalEquations
    paths: Advection
    share: Tensor
    """Of the second interval in each pair."""

    @classmethod
    def of(
        cls, term: ImageTerm, velocity: Tensor, grid: SpectralGrid, timing: Timing
    ) -> "LongPairs":
        """Linearise those of a sequence's `term`, about these states."""
        paths = Advection(velocity, grid, timing)
        lengths, (earlier, later) = per_pair(timing.intervals, velocity), paths(velocity)
        first, second = lengths[:-1], lengths[1:]
        mean = earlier.lerp(later, share := second / (first + second))
        # With this bend, the path passes through each pixel at the time of the skipped frame.
        acceleration = 4 * (second * later - first * earlier) / (first + second) ** 2
        data = term.two_apart().linearise_along(
            Trajectory(state_of(mean, grid), grid), acceleration
        )
        return cls(responsive(replace(data, reference=mean), grid), paths, share)

    def observe(self, velocity: Tensor) -> Tensor:
        earlier, later = self.paths(velocity)
        return earlier.lerp_(later, self.share)

    def adjoint(self, values: Tensor) -> Tensor:
        return self.paths.adjoint((1 - self.share) * values, self.share * values)

    def diagonal(self) -> Tensor:
        return self.data.diagonal() / 2  # They see half of a typical change.


@dataclass(frozen=True)
class Observed:
    """The linearised observations of one outer loop."""

    pairs: NormalEquations
    long_pairs: LongPairs | None = None
    others: Sequence[Quadratic] = ()
    """Of the observations beside the images."""
    weight: float = 1.0
    """What `pairs` was multiplied by."""
    correlation: float = 0.0
    """That part of the correlation of successive pairs' noise which the weights leave out."""

    @classmethod
    def weighted(
        cls, pairs: NormalEquations, long_pairs: LongPairs | None, correlation: float
    ) -> "Observed":
        """Weight the data for noise that has this correlation c from one pair to the next.

        At the frequency ω, its variance is 1 + 2c cos ω times that of one pair. Successive pairs
        alone get the precision of slow changes. With long pairs, that of the fastest is met too.
        """
        slow = ObservationStatistics.of(len(pairs.seen), 0.0, correlation).weight
        if long_pairs is None:
            return cls(pairs.weighted(slow), weight=slow, correlation=correlation)
        fast = 1 / (1 - 2 * correlation)
        # A long pair has 2 / (1 + c) times the precision, and sees (1 + cos ω) / 2 of a change.
        long = long_pairs.data.weighted((slow - fast) * (1 + correlation) / (1 + SLOW_CHANGE))
        return cls(pairs.weighted(fast), replace(long_pairs, data=long), weight=fast)

    def information(self) -> float:
        """Return the images' precision of one component of a steady flow, per state and area."""
        long = [] if self.long_pairs is None else [self.long_pairs.data]
        return sum(float(data.mean_information().mean()) for data in (self.pairs, *long))

    def noise_ratio(self) -> float:
        """Return the variance of the data's gradient, over that which the cost assumes."""
        assumed = self.weight * self.pairs.curvature[:, ::2].mean()
        return float(self.pairs.gradient.square().mean() / assumed.clamp_min(1e-30))

    def noise_by_term(self) -> tuple[float, float]:
        """Return the real noise over the assumed, for a steady flow and for a typical change."""
        assumed = 1 + 2 * SLOW_CHANGE * self.correlation
        return (1 + 2 * self.correlation) / assumed, 1 / assumed

    @property
    def total(self) -> Quadratic:
        long = [] if self.long_pairs is None else [self.long_pairs]
        terms: list[Quadratic] = [*long, *self.others]
        return sum(terms, start=self.pairs)

    def curvatures(self) -> list[Tensor]:
        """Return those of the images, as `local_posterior` takes them."""
        long = [] if self.long_pairs is None else [self.long_pairs.data.curvature]
        return [self.pairs.curvature, *long]


def responsive(data: NormalEquations, grid: SpectralGrid) -> NormalEquations:
    """Return the equations with the curvature by which their gradient really responds to a shift.

    That leaves out the gradients of the noise, and allows for the robust weights. Cells whose
    gradients are more noise than is usual, as between particles or in a shadow, count for less.
    """
    whole = data.curvature[:, ::2].mean(1) / math.prod(grid.spacing)
    overall = (data.information.sum() / whole.sum().clamp_min(1e-30)).clamp(_SAFE_RESPONSE, 1)
    shared, whole = positive_blur(torch.stack([data.information, whole]), 1.0)
    trust = (shared / (overall * whole).clamp_min(1e-30)).clamp(_LEAST_TRUST, 1)
    data = data.within(trust)
    curvature = _RESPONSE * overall * trust[:, None].clamp_min(_SAFE_RESPONSE) * data.curvature
    return _without_ringing(replace(data, curvature=curvature))


def _without_ringing(data: NormalEquations) -> NormalEquations:
    """Fade the gradient out where there is no curvature, as beyond the edge of the frame.

    The gradient is cut off in wavenumber, and so rings into such cells. There only the prior would
    resist it, and a local prior that has once given way resists ever less.
    """
    own = data.curvature[:, ::2].mean(1)
    around = positive_blur(own, 2.0).clamp_min(1e-3 * own.mean())
    share = (own / (_RINGING * around).clamp_min(1e-30)).clamp(0, 1)
    return replace(data, gradient=share[:, None] * data.gradient)
