"""Samples of the vortices' paths through one interval, and their correction by its images."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchassim.motion.vortex_fit.least_squares import ParticlePrior, entries, inverse

_ROUNDING = 1e-6  # A heuristic floor on a parameter's variance, so that a fixed one has an inverse.


@dataclass(frozen=True)
class Paths:
    identities: tuple[int, ...]
    nodes: Tensor
    """(samples, node, count, 4): the vortices at even times, from one frame to the next."""
    middle: Tensor
    """(samples, count, 4): their mean over the interval, which is what a pair of frames shows."""
    unsampled: Tensor | None = None
    """(4 count, 4 count): the final covariance of a random walk that the samples leave out."""

    @classmethod
    def of(cls, identities: tuple[int, ...], steps: Tensor, nodes: int) -> "Paths":
        """Take paths as simulated, (step, samples, count, 4), and straight between steps."""
        times = torch.linspace(0, len(steps) - 1, nodes, device=steps.device, dtype=steps.dtype)
        below = times.floor().long().clamp_max(len(steps) - 2)
        kept = torch.lerp(steps[below], steps[below + 1], (times - below)[:, None, None, None])
        middle = torch.trapezoid(steps.double(), dx=1 / (len(steps) - 1), dim=0)
        return cls(identities, kept.transpose(0, 1).double(), middle)

    def keeping(self, rows: list[int]) -> "Paths":
        names = tuple(self.identities[row] for row in rows)
        rest = None if self.unsampled is None else self.unsampled[entries(rows)][:, entries(rows)]
        return Paths(names, self.nodes[:, :, rows], self.middle[:, rows], rest)

    def joined(self, other: "Paths") -> "Paths":
        nodes = torch.cat([self.nodes, other.nodes], dim=2)
        middle = torch.cat([self.middle, other.middle], dim=1)
        return Paths(self.identities + other.identities, nodes, middle)

    def resampled(self, parents: Tensor) -> "Paths":
        return replace(self, nodes=self.nodes[parents], middle=self.middle[parents])

    def shifted(self, displacement: Tensor) -> "Paths":
        """Return the paths with a further displacement (count, 4), gained evenly on the way."""
        nodes = self.nodes + self._times() * displacement
        return replace(self, nodes=nodes, middle=self.middle + displacement / 2)

    @cached_property
    def forecast(self) -> ParticlePrior:
        covariance = self._covariance_with_middle(self.middle[:, None], 2 / 3)[0]
        floor = _ROUNDING * torch.ones_like(covariance.diagonal())
        return ParticlePrior(self.identities, self.middle.mean(0), covariance + floor.diag())

    def conditioned(self, middle: Tensor) -> "Paths":
        """Return the paths moved so that each has the given mean, by regression on that mean."""
        innovation = (middle - self.middle).flatten(1) @ inverse(self.forecast.covariance)
        times = self._times()
        covariance = self._covariance_with_middle(self.nodes, 1 / 3 + times - times**2 / 2)
        moves = (innovation @ covariance.mT).transpose(0, 1).reshape(self.nodes.shape)
        return replace(self, nodes=self.nodes + moves, middle=middle)

    def _times(self) -> Tensor:
        """Return those of the nodes, from 0 to 1, as (node, 1, 1)."""
        count, like = self.nodes.shape[1], self.nodes
        return torch.linspace(0, 1, count, device=like.device, dtype=like.dtype).view(-1, 1, 1)

    def _covariance_with_middle(self, nodes: Tensor, walked: float | Tensor) -> Tensor:
        """Return (node, 4 count, 4 count).

        Covariances between different vortices are shrunk, as far as there are too few samples to
        tell them from chance. `walked` is that covariance for a unit random walk, whose start has
        the variance 1/3 that the pair before leaves it.
        """
        first, second = ((part - part.mean(0)).flatten(-2) for part in (nodes, self.middle))
        samples, size = second.shape
        own = torch.arange(size, device=nodes.device) // 4
        taper = torch.where(own == own[:, None], 1.0, samples / (samples + size))
        sampled = first.permute(1, 2, 0) @ second * taper / max(samples - 1, 1)
        return sampled if self.unsampled is None else sampled + walked * self.unsampled
