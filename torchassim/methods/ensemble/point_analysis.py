"""The Kalman update (3.11) for observations at points, at any time between two frames.

Each member is extended in time. With s running from -1 at the first frame to 1 at the second, its
state is a + b s + c s². The model's forecast of the mean gives b and c. Then b gets a draw of the
forcing, and a one of the eddies that the two-thirds rule leaves out. So a record can fit an exact
probe, while the members take only their share of the innovation.

The covariance is diagonal in Fourier space, as in `gain.spectral_increments`. That localises it,
keeps the share of divergence, and has full rank, so exact data remove the spread only near them.
Nearby points are solved for together, and the batches take turns in block Gauss-Seidel sweeps.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.dynamics.vortices import centred_normal
from torchassim.fields.biot_savart import biot_savart, state_variance
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import centred_fields
from torchassim.methods.ensemble.model import StochasticModel
from torchassim.points import PointObservation

log = logging.getLogger(__name__)

# Heuristics.
_BATCH = 96  # Distinct points that are solved for together, at most.
_SWEEPS = 3  # Each linearises the observations anew, so they are also Gauss-Newton steps.
_NUGGET = 0.003  # The representation error of a point, as a share of the prior variance there.


@dataclass(frozen=True)
class ExtendedEnsemble:
    """Members that cover the time between two frames. Their velocities are per step."""

    coefficients: Tensor
    """(member, 3, 2, ky, kx): the states a, b and c."""
    variance: Tensor
    """(3, 2, ky, kx): that of each. c has none."""
    grid: SpectralGrid

    @classmethod
    def of(
        cls,
        members: Tensor,
        variance: Tensor,
        ends: Tensor,
        model: StochasticModel,
        interval: float,
        generator: torch.Generator,
    ) -> "ExtendedEnsemble":
        """Extend members of this variance, whose mean is expected to have these two `ends`."""
        grid, (flow, forcing) = model.grid, model.variances
        unresolved = model.spectra.variances(grid.k2, grid)[0] * (1 - grid.resolved)
        added = torch.stack([state_variance(unresolved, grid), forcing * interval / 2, 0 * flow])
        coefficients = centred_fields(added, grid, generator, len(members))
        coefficients[:, 0] += members
        coefficients[:, 1] += (ends[1] - ends[0]) / 2
        coefficients[:, 2] += ends.mean(0) - members.mean(0)
        added[0] += variance * (flow + forcing > 0)
        return cls(coefficients, added, grid)

    def at(self, s: float) -> Tensor:
        a, b, c = self.coefficients.unbind(1)
        return a + s * b + s**2 * c


def analyse_points(
    ensemble: ExtendedEnsemble,
    observations: Sequence[PointObservation],
    canvas: Canvas,
    generator: torch.Generator,
) -> ExtendedEnsemble:
    """Return the analysis, for observations whose time is s and whose velocities are per step."""
    origin = canvas.centres(ensemble.grid)[:, 0, 0]
    batches = [_Batch(some, ensemble, origin, generator) for some in _neighbourhoods(observations)]
    for batch in _SWEEPS * batches:
        ensemble = batch.update(ensemble)
    return ensemble


def in_interval(
    observation: PointObservation, start: float, stop: float, step: float
) -> PointObservation:
    """Return it in those terms, for the frames at two times and a step of so many frames."""
    return replace(
        observation,
        time=2 * (observation.time - start) / (stop - start) - 1,
        residual_of=lambda numbers, velocity: observation.residual_of(numbers, velocity / step),
    )


def _neighbourhoods(observations: Sequence[PointObservation]) -> Iterator[list[PointObservation]]:
    """Halve the measurements across their longer side, until each part is a batch."""
    observations = list(filter(len, observations))
    centres = [each.points.mean(1) for each in observations]
    every = torch.cat(centres)
    axis = int((every.amax(0) - every.amin(0)).argmax())
    places = every[:, axis].unique()
    if len(places) == 1 or len(_distinct_points(observations)[0]) <= _BATCH:
        yield observations
        return
    below = [centre[:, axis] < places[len(places) // 2] for centre in centres]
    for masks in (below, [~mask for mask in below]):
        yield from _neighbourhoods([o[mask] for o, mask in zip(observations, masks, strict=True)])


def _distinct_points(observations: Sequence[PointObservation]) -> tuple[Tensor, list[Tensor]]:
    """Return them as (point, 2), and the places among them of each observation's points."""
    flat = [each.points.flatten(0, 1) for each in observations]
    points, places = torch.cat(flat).unique(dim=0, return_inverse=True)
    parts = zip(places.split([len(part) for part in flat]), observations, strict=True)
    return points, [part.view(each.points.shape[:2]) for part, each in parts]


class _Batch:
    """Solves for the values z of a and b at some points, however many samples were taken there.

    With their covariance K and the whitened Jacobian A, the increment of z is K w, where
    (I + AᵀA K) w = Aᵀd. That of the whole field is the covariance with z, times w.
    """

    def __init__(
        self,
        observations: list[PointObservation],
        ensemble: ExtendedEnsemble,
        origin: Tensor,
        generator: torch.Generator,
    ) -> None:
        self._observations, self._grid, self._generator = observations, ensemble.grid, generator
        points, places = _distinct_points(observations)
        self._points = points.to(origin) - origin
        self._places = [each.to(origin.device) for each in places]
        unit_modes = torch.eye(2, device=origin.device)[..., None, None]
        self._kernels = biot_savart(unit_modes, self._grid)
        """The velocities (2, 2, ky, kx) of a unit mode of vorticity and of one of divergence."""
        covariance = torch.block_diag(*map(self._covariance_of, ensemble.variance[:2])).double()
        self._nugget = _NUGGET * covariance.diagonal()
        self._covariance = covariance + self._nugget.diag()
        self._weights = covariance.new_zeros(len(ensemble.coefficients), len(covariance))
        self._perturbations: Tensor | None = None

    def update(self, ensemble: ExtendedEnsemble) -> ExtendedEnsemble:
        """Correct the weights w, for what other batches and a new linearisation have changed."""
        waves, grid = self._waves(), self._grid
        velocity_hat = biot_savart(ensemble.coefficients, grid) * grid.multiplicity
        values = (torch.view_as_real(velocity_hat).flatten(-3) @ waves.T).double()
        values[:, :2] += (self._nugget * self._weights).view_as(values[:, :2])
        mean = values.mean(0)
        rows = map(self._linearised, self._observations, self._places, [mean] * len(self._places))
        residual, jacobian = map(torch.cat, zip(*rows, strict=True))
        if self._perturbations is None:  # The γ of (3.11).
            self._perturbations = centred_normal(residual.expand(len(values), -1), self._generator)
        innovations = (
            self._perturbations - residual - (values - mean)[:, :2].flatten(1) @ jacobian.T
        )
        system = jacobian.T @ jacobian @ self._covariance
        system.diagonal().add_(1)
        change = torch.linalg.solve(system, (innovations @ jacobian - self._weights).T).T
        self._weights += change
        spread = change.reshape(values[:, :2].shape).to(waves) @ waves
        u_hat, v_hat = torch.view_as_complex(spread.unflatten(-1, (*grid.k2.shape, 2))).split(1, 2)
        adjoint = self._kernels[:, 0].conj() * u_hat + self._kernels[:, 1].conj() * v_hat
        coefficients = ensemble.coefficients.clone()
        coefficients[:, :2] += ensemble.variance[:2] * adjoint
        return replace(ensemble, coefficients=coefficients)

    def _waves(self) -> Tensor:
        """Return the real and imaginary parts of exp(-ik·x), as (point, 2 modes)."""
        phase = self._points @ self._grid.k.flatten(1)
        return torch.stack([phase.cos(), -phase.sin()], dim=-1).flatten(1)

    def _covariance_of(self, variance: Tensor) -> Tensor:
        """Return that of u at all the points and then v, for states of this variance."""
        products = (self._kernels[:, :, None] * self._kernels[:, None].conj()).real
        spectra = (variance[:, None, None] * products).sum(0) * self._grid.multiplicity
        waves, entries = self._waves(), spectra.flatten(2).repeat_interleave(2, dim=-1)
        uu, uv, vv = ((waves * entries[at]) @ waves.T for at in ((0, 0), (0, 1), (1, 1)))
        return torch.cat([torch.cat([uu, uv], dim=1), torch.cat([uv, vv], dim=1)])

    def _linearised(
        self, observation: PointObservation, places: Tensor, mean: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the residuals (row,) about the mean (3, 2, point) of a, b and c, and A."""
        s = observation.time.to(mean)[:, None, None]
        a, b, c = mean.mT[:, places]
        residual, local = observation.linearised((a + s * b + s**2 * c).to(self._grid.dtype))
        residual, local = residual.double(), local.double().nan_to_num(0, 0, 0)
        usable = residual.isfinite()
        if not usable.all() and self._perturbations is None:
            log.warning(
                "%s has residuals that are not finite. They are left out.", observation.name
            )
        chosen = places[..., None] == torch.arange(mean.shape[-1], device=mean.device)
        by_a = torch.einsum("mckv,mkp->mcvp", local, chosen.to(local)).flatten(2)
        # Between the frames and the middle, the forcing strays from b s as a Brownian bridge. All
        # the samples at one point may share that error, so each is weighted down by their number.
        forcing = (by_a @ self._covariance[by_a.shape[-1] :, by_a.shape[-1] :] * by_a).sum(-1)
        samples = chosen[:, 0].sum(0)[places[:, :1]]
        weight = usable * (1 + samples * (s.abs() - s**2)[:, 0] * forcing).rsqrt()
        jacobian = weight[..., None] * torch.cat([by_a, s * by_a], dim=-1)
        return (weight * residual.nan_to_num(0, 0, 0)).flatten(), jacobian.flatten(0, 1)
