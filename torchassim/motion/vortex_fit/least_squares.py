"""The best parameters for a given set of particles, by Levenberg-Marquardt."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.dynamics.vortices import centred_normal
from torchassim.fields.blobs import LOG_RADIUS, PEAK, STRENGTH
from torchassim.motion.vortex_fit.cells import Cells
from torchassim.motion.vortex_fit.vortex_set import TERMS, VortexSet

# Heuristics.
_REACH, _WIDEST = 0.25, 0.3  # A particle's distance from the frame, and radius, in mean sides.
_NEGLIGIBLE_GAIN = 0.2  # Of the log likelihood.
_GIVEN_UP = 1e3  # The relative damping at which no step is left to try.
_CELLS_AT_ONCE = 4608  # It bounds the size of the Jacobian.


@dataclass(frozen=True)
class ParticlePrior:
    """A Gaussian prior for some of the particles, from earlier frames."""

    identities: tuple[int, ...]
    mean: Tensor
    """(count, 4)."""
    covariance: Tensor
    """(4 count, 4 count)."""

    def among(self, vortex_set: VortexSet) -> tuple[list[int], list[int]]:
        """Return the rows, here and there, of the particles that are still in a vortex set."""
        here = [row for row, name in enumerate(self.identities) if name in vortex_set.identities]
        return here, [vortex_set.identities.index(self.identities[row]) for row in here]


def entries(rows: list[int]) -> list[int]:
    """Return where the parameters of these particles lie in a vector."""
    return [4 * row + column for row in rows for column in range(4)]


def inverse(matrix: Tensor) -> Tensor:
    """Invert a positive definite matrix whose entries have very different units."""
    scale = matrix.diagonal().clamp_min(1e-300).rsqrt()
    scales = scale * scale[:, None]
    nugget = 1e-12 * torch.eye(len(matrix), device=matrix.device, dtype=matrix.dtype)
    return torch.linalg.inv(matrix * scales + nugget) * scales


@dataclass(frozen=True)
class Problem:
    """The cost of a vortex set: the images, a forecast if there is one, and what is plausible."""

    cells: Cells
    speed: float
    """The RMS of the flow about its mean. A particle is not expected to be much faster."""
    smoothness: float
    """The weight of the transport's Horn-Schunck energy, ∫ (|∇u|² + |∇v|²) / 2."""
    forecast: ParticlePrior | None = None

    def solve(self, start: VortexSet, iterations: int) -> "Solution":
        prior, vortex_set, damping = _Prior(self, start), start, 1e-5
        cost = self._data_cost(vortex_set) + prior.cost(vortex_set)
        gradient, own = self._linearised(vortex_set, prior)
        while iterations > 0 and damping < _GIVEN_UP:
            hessian = own + prior.forecast_precision
            step = -inverse(hessian + damping * hessian.diagonal().diag()) @ gradient
            tried = vortex_set.with_vector(vortex_set.vector() + _trusted(step, vortex_set))
            gain = cost - self._data_cost(tried) - prior.cost(tried)
            if gain > 0:
                vortex_set, cost, iterations = tried, cost - gain, iterations - 1
            if not -gradient @ step / 2 > _NEGLIGIBLE_GAIN:
                break
            if gain > 0:
                gradient, own = self._linearised(vortex_set, prior)
            damping = max(damping / 8, 1e-7) if gain > 0 else 10 * damping
        return Solution(self, vortex_set, cost, (own, prior.forecast_precision))

    def _data_cost(self, vortex_set: VortexSet) -> float:
        return float(self.cells.cost(vortex_set.values(self.cells.points, self.cells.channels)))

    def _linearised(self, vortex_set: VortexSet, prior: "_Prior") -> tuple[Tensor, Tensor]:
        """Return the cost's gradient, and its Gauss-Newton Hessian without the forecast's."""
        gradient, hessian = prior.linearised(vortex_set)
        for cells in self.cells.split(_CELLS_AT_ONCE):
            jacobian = vortex_set.jacobian(cells.points, cells.channels)
            cell_gradient = cells.cost_gradient(vortex_set.values(cells.points, cells.channels))
            gradient = gradient + jacobian.flatten(1) @ cell_gradient.flatten()
            hessian = hessian + jacobian.flatten(1) @ cells.times_curvature(jacobian).flatten(1).T
        return gradient, hessian


@dataclass(frozen=True)
class Solution:
    """A minimum, and the Gaussian that Laplace's method puts around it."""

    problem: Problem
    vortex_set: VortexSet
    cost: float
    precisions: tuple[Tensor, Tensor]
    """The Hessian in two parts: all that is known without the forecast, and the forecast's."""

    @cached_property
    def values(self) -> Tensor:
        return self.vortex_set.values(self.problem.cells.points, self.problem.cells.channels)

    @cached_property
    def covariance(self) -> Tensor:
        return inverse(torch.add(*self.precisions))

    def variance(self) -> Tensor:
        """Return that of each particle's parameters, (count, 4)."""
        return self.vortex_set.with_vector(self.covariance.diagonal()).blobs

    def unresolved(self) -> Tensor:
        """Return the variance (y, x) of a component of the motion that the vortices leave out."""
        return self.problem.cells.unresolved(self.values)

    def draws(
        self, count: int, generator: torch.Generator, forecasts: Tensor | None = None
    ) -> Tensor:
        """Return parameter vectors (count, parameters) from the Gaussian.

        Each is the minimum for images with noise of their own. With a forecast, it is the minimum
        for one of `forecasts` (count, particles, 4) too, which are samples of the particles that
        are still there. That is a Kalman update with perturbed observations.
        """
        best, (own, forecast_precision) = self.vortex_set.vector(), self.precisions
        scale = own.diagonal().clamp_min(1e-300).sqrt()
        powers, axes = torch.linalg.eigh(own / scale / scale[:, None])
        noise = centred_normal(best.expand(count, -1), generator)
        push = (noise * powers.clamp_min(0).sqrt()) @ axes.T * scale
        if forecasts is not None and self.problem.forecast is not None:
            there = entries(self.problem.forecast.among(self.vortex_set)[1])
            push += (forecasts - forecasts.mean(0)).flatten(1) @ forecast_precision[there]
        return best + push @ self.covariance

    @cached_property
    def worth(self) -> Tensor:
        """About what the cost would rise by without each particle, the rest refitted."""
        count = len(self.vortex_set)
        own = self.covariance[: 4 * count, : 4 * count].reshape(count, 4, count, 4)
        precision = torch.linalg.inv(own.diagonal(dim1=0, dim2=2).permute(2, 0, 1))
        return self.vortex_set.blobs[:, STRENGTH] ** 2 * precision[:, STRENGTH, STRENGTH] / 2

    def likeliest_smoothness(self) -> float:
        """Return MacKay's update: the terms that the data decide, over their roughness."""
        transport, alpha = self.vortex_set.transport, self.problem.smoothness
        roughness = torch.block_diag(*[self.vortex_set.basis.roughness(transport)] * 2)
        left = float((roughness * self.covariance[-2 * TERMS :, -2 * TERMS :]).sum())
        found = float(transport.flatten() @ roughness @ transport.flatten())
        return max(2 * (TERMS - 1) - alpha * left, 1.0) / (found + 1e-8)


class _Prior:
    """All of the cost but the images: a Gaussian about a vortex set, and soft walls."""

    def __init__(self, problem: Problem, vortex_set: VortexSet) -> None:
        blobs, (height, width) = vortex_set.blobs, vortex_set.basis.shape
        side, cell = math.sqrt(height * width), max(problem.cells.grid.spacing)
        std = blobs.new_tensor([side / 2, side / 2, 0.0, 1.0]).repeat(len(vortex_set), 1)
        std[:, STRENGTH] = problem.speed * blobs[:, LOG_RADIUS].exp() / PEAK
        mean, weight = blobs.clone(), std**-2
        mean[:, STRENGTH], mean[:, LOG_RADIUS] = 0, math.log(side / 12)
        size = len(vortex_set.vector())
        self.forecast_precision = blobs.new_zeros(size, size)
        if (forecast := problem.forecast) is not None:
            here, there = forecast.among(vortex_set)
            mean[there], weight[there] = forecast.mean[here], 0
            index = blobs.new_tensor(entries(there), dtype=torch.long)
            known = forecast.covariance[entries(here)][:, entries(here)]
            self.forecast_precision[index[:, None], index] = inverse(known)
        smooth = problem.smoothness * vortex_set.basis.roughness(blobs)
        smooth[0, 0] += 1e-4  # A drift of up to 100 pixels a step.
        self._precision = torch.block_diag(weight.flatten().diag(), smooth, smooth)
        self._mean = F.pad(mean.flatten(), (0, 2 * TERMS))
        reach, least = _REACH * side, math.log(0.75 * cell)
        widest = max(math.log(_WIDEST * side), least)
        self._low = blobs.new_tensor([-reach, -reach, -math.inf, least])
        self._high = blobs.new_tensor([width - 1 + reach, height - 1 + reach, math.inf, widest])
        self._walls = blobs.new_tensor([side / 200, side / 200, 1.0, 0.02]) ** -2

    def cost(self, vortex_set: VortexSet) -> float:
        change = vortex_set.vector() - self._mean
        gaussian = change @ (self._precision + self.forecast_precision) @ change
        return float(gaussian + (self._walls * self._beyond(vortex_set) ** 2).sum()) / 2

    def linearised(self, vortex_set: VortexSet) -> tuple[Tensor, Tensor]:
        beyond = self._beyond(vortex_set)
        push, stiffness = (
            F.pad((self._walls * part).flatten(), (0, 2 * TERMS)) for part in (beyond, beyond != 0)
        )
        gradient = (self._precision + self.forecast_precision) @ (vortex_set.vector() - self._mean)
        return gradient + push, self._precision + stiffness.diag()

    def _beyond(self, vortex_set: VortexSet) -> Tensor:
        return vortex_set.blobs - vortex_set.blobs.clamp(self._low, self._high)


def _trusted(step: Tensor, vortex_set: VortexSet) -> Tensor:
    """Cut a step so that no particle moves by more than its radius, or doubles it."""
    change = vortex_set.with_vector(step).blobs
    moved = change[:, :2].norm(dim=1) / vortex_set.blobs[:, LOG_RADIUS].exp()
    excess = moved.maximum(change[:, LOG_RADIUS].abs() / math.log(2)).clamp_min(1)
    return torch.cat([(change / excess[:, None]).flatten(), step[change.numel() :]])
