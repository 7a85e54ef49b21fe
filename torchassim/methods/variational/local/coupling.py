"""What ties the states of a window to each other: a mean flow that they share, or the dynamics.

The prior of a window is a sum of terms, and each is a `LocalPrior` on a linear combination of the
states. A coupling forms those combinations, and knows the posterior of a single wave under them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchassim.dynamics.timing import Timing, per_pair
from torchassim.methods.variational.local.transport import Advection, InPlace
from torchassim.methods.variational.uncertainty.laplace import chain_variances


class WavePosterior(NamedTuple):
    """Of the amplitude of one wave, at many places and for many waves at once."""

    variance: Tensor
    """Of each state."""
    freedom: list[Tensor]
    """For each term of the prior: the share of its values that the data decide."""


class Coupling(Protocol):
    def terms(self, velocity: Tensor) -> list[Tensor]:
        """Return the combination (n, 2, y, x) of the states that each term of the prior is on."""

    def adjoint(self, terms: Sequence[Tensor]) -> Tensor: ...

    def modes(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return orthonormal modes in time (mode, state), and each term's weight (term, mode)."""

    def posterior(self, data: Sequence[Tensor], priors: Sequence[Tensor]) -> WavePosterior:
        """Return it for a wave with these precisions (n, ...) from the data and from each term.

        The first data are on the states. Any second are on the mean of each state and the next.
        """


@dataclass(frozen=True)
class Realisations:
    """Separate pairs of one experiment: a mean flow, and an independent fluctuation in each."""

    count: int

    def terms(self, velocity: Tensor) -> list[Tensor]:
        mean = velocity.mean(0, keepdim=True)
        return [mean, velocity - mean] if self.count > 1 else [mean]

    def adjoint(self, terms: Sequence[Tensor]) -> Tensor:
        if self.count == 1:
            return terms[0]
        return terms[1] + (terms[0] / self.count - terms[1].mean(0, keepdim=True))

    def modes(self, like: Tensor) -> tuple[Tensor, Tensor]:
        basis, frequency = _cosine_modes(self.count, like)
        weights = torch.stack([(frequency == 0) / self.count, frequency > 0]).to(like)
        return basis, weights[: self.count]

    def posterior(self, data: Sequence[Tensor], priors: Sequence[Tensor]) -> WavePosterior:
        """This takes the mean's data, and the fluctuations', to be those of the average pair."""
        total = data[0].sum(0, keepdim=True)
        of_mean = 1 / (total + priors[0])
        if self.count == 1:
            return WavePosterior(of_mean, [total * of_mean])
        own = (1 - 1 / self.count) / (data[0] + priors[1])
        return WavePosterior(of_mean + own, [total * of_mean, data[0] * own])


@dataclass(frozen=True)
class Chain:
    """A sequence: a prior on each state, and one on the model's error from each to the next.

    Under `Advection`, that error is Dw/Dt: the pressure gradient, the viscous force, and what the
    motion through the plane brings in. `InPlace`, it is ∂w/∂t.
    """

    model: Advection | InPlace
    timing: Timing

    def terms(self, velocity: Tensor) -> list[Tensor]:
        earlier, later = self.model(velocity)
        return [velocity, self._per_step(later - earlier)]

    def adjoint(self, terms: Sequence[Tensor]) -> Tensor:
        error = self._per_step(terms[1])
        return self.model.adjoint(-error, error).add_(terms[0])

    def modes(self, like: Tensor) -> tuple[Tensor, Tensor]:
        basis, frequency = _cosine_modes(self.timing.chain, like)
        change = 2 - 2 * frequency.cos() * self.model.coherence
        return basis, torch.stack([torch.ones_like(change), change])

    def posterior(self, data: Sequence[Tensor], priors: Sequence[Tensor]) -> WavePosterior:
        own, links = priors[0], priors[1] / per_pair(self.timing.spans, priors[1])
        known, tied = own + data[0], links
        for means in data[1:]:  # (a + b)² / 4 = (a² + b²) / 2 - (b - a)² / 4
            known[:-1].add_(means, alpha=0.5)
            known[1:].add_(means, alpha=0.5)
            tied = links - means / 4
        states, errors = chain_variances(known, tied)
        states_before, errors_before = chain_variances(own, links)
        freedom = [own * (states_before - states), links * (errors_before - errors)]
        return WavePosterior(states, [share.clamp_min(0) for share in freedom])

    def _per_step(self, errors: Tensor) -> Tensor:
        """The variance of a model error grows in proportion to the time."""
        spans = self.timing.spans
        return errors if set(spans) == {1} else errors / per_pair(spans, errors).sqrt()


def _cosine_modes(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    times = torch.arange(count, device=like.device, dtype=like.dtype)
    frequency = math.pi / count * times
    basis = (frequency[:, None] * (times + 0.5)).cos()
    return basis / basis.norm(dim=1, keepdim=True), frequency
