"""The outer loop with local covariances: linearise, learn the covariances, solve, refine the grid.

It goes on from a homogeneous fit, which has found the large motion and judged the divergence.
"""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchassim.dynamics.base import Persistence
from torchassim.fields.biot_savart import state_of
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.local_mean import positive_blur
from torchassim.fields.resize import resize
from torchassim.methods.image_term import ImageTerm
from torchassim.methods.settings import ADVECTION, PERSISTENCE
from torchassim.methods.timing import per_pair
from torchassim.methods.trajectory import Trajectory
from torchassim.methods.variational.local.coupling import Chain, Coupling, Realisations
from torchassim.methods.variational.local.inner_loop import cost_terms, minimise
from torchassim.methods.variational.local.observed import (
    LongPairs,
    Observed,
    pair_weights,
    responsive,
)
from torchassim.methods.variational.local.posterior import (
    Posterior,
    directions,
    local_posterior,
    saturated,
)
from torchassim.methods.variational.local.transport import Advection, InPlace
from torchassim.methods.variational.outer_loop import COARSEST_SPACING, FINEST_SPACING
from torchassim.methods.variational.statistics import Exposure
from torchassim.methods.variational.window_fit import WindowFit
from torchassim.observations.alignment import both_frames
from torchassim.observations.tracer import without_tracer
from torchassim.observations.walls import FINE_SPACING, Walls
from torchassim.priors.local import LocalPrior

_BAND = 0.9
"""The share of the grid's Nyquist wavenumber up to which it holds waves."""
_LONGEST_CUTOFF = 40.0
"""A prior may close on waves up to so many times as long as the shortest. With a stiffer one, single
precision would not hold the Hessian."""
_RADIANS_PER_CELL = 2.0
"""Of the shortest wave that the data decide. On simulated jets and walls, finer grids gain nothing."""
_ROUGHEST_SHARE = 0.01
"""That wave is found in this share of the fluid, where the flow is roughest."""
_REFINEMENTS = (1.15, 1.7)
"""The least factor for which the grid is refined, and the largest in one loop."""
_FEWEST_LOOPS = {False: 4, True: 3}
"""With a `tolerance` under 1, and from 1 up. The covariances need so many to follow the flow."""
_STEPS_PER_INNER_LOOP = 4 / 3
"""A step of conjugate gradients costs less than one of L-BFGS."""
_DECIDING_LOOP = 1
"""The walls and the dynamics are chosen once the first loop has sharpened the flow."""
_LASTING_PARTICLES = -0.1
"""Frames two apart are used where the noise of successive pairs has a correlation under this."""


class LocalFit:
    """Holds the velocities (state, 2, y, x) at the middles of the pairs, in pixels per step."""

    observed: Observed
    terms: dict[str, float]
    change: float
    """How far the last loop moved the flow where it is seen: RMS, in pixels per step."""

    def __init__(self, start: WindowFit, fluid: Tensor, walls: Walls | None) -> None:
        """`fluid` (y, x) is false under the mask. Walls that are None are chosen from the data."""
        self.canvas, self.timing, self.settings = start.canvas, start.timing, start.settings
        self.term, self.loops, self._report = start.full_size_term(), start.loops, start.report
        self.walls, self._outline = walls, Walls.around(fluid)
        self.converged = False
        carried = start.hypothesis.navier_stokes
        self.dynamics = self.settings.dynamics or (ADVECTION if carried else PERSISTENCE)
        self._fluid = self.canvas.embed(fluid.to(start.images.dtype), margin=0)
        empty = without_tracer(start.images.flatten(0, -3)).view_as(start.images)
        self._tracer = ~self.canvas.embed(torch.logical_or(*both_frames(empty)), margin=0)
        self.grid, self.velocity = start.trajectory.grid, start.trajectory.velocity()
        self.priors = self._first_priors(start)
        self._variance: Tensor | None = None
        self._long_term: ImageTerm | None = None

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory(state_of(self.velocity, self.grid), self.grid)

    @property
    def k_max(self) -> float:
        return _BAND * math.pi / max(self.grid.spacing)

    def settle(self) -> None:
        """Loop until the flow stays put, on a grid that follows the thinnest layer."""
        settings = self.settings
        self._regrid(
            self.canvas.pixels.with_spacing(settings.grid_spacing or max(self.grid.spacing))
        )
        fewest = _FEWEST_LOOPS[settings.tolerance >= 1]
        for loop in range(settings.outer_loops):
            error = self._outer_loop(decides=loop == _DECIDING_LOOP)
            if loop + 1 < min(fewest, settings.outer_loops):
                self._follow()
                continue
            self.converged = self.change <= settings.tolerance * error
            if self.converged:
                break

    def model(self, dynamics: str | None = None) -> InPlace:
        if (dynamics or self.dynamics) == ADVECTION and self.timing.spans:
            return Advection(self.velocity, self.grid, self.timing)
        return InPlace()

    def coupling(self, model: InPlace) -> Coupling:
        return Chain(model, self.timing) if self.timing.spans else Realisations(len(self.velocity))

    def posterior(self, cells: int) -> Posterior:
        """Return that of the last linearisation, on squares of so many of the grid's cells."""
        curvatures = self.observed.curvatures()
        if self._variance is not None:
            curvatures = [saturated(part, self._variance[: len(part)]) for part in curvatures]
        shape = self.grid.shape[0] // cells, self.grid.shape[1] // cells
        # Along the paths, a wave sees the same problem as it does in place.
        return local_posterior(curvatures, self.priors, self.coupling(InPlace()), self.k_max, shape)

    def solved(self, observed: Observed, model: InPlace) -> Tensor:
        """Return the velocities that fit these observations, under the present covariances."""
        steps = math.ceil(_STEPS_PER_INNER_LOOP * self.settings.inner_loops)
        coupling = self.coupling(model)
        return minimise(self.velocity, observed, self.priors, coupling, self.k_max, steps)

    def on(self, grid: SpectralGrid) -> "LocalFit":
        """Return a copy on another grid, which has yet to be linearised."""
        other = copy.copy(self)
        other._regrid(grid)
        return other

    def blend(self, other: Trajectory, share: float) -> None:
        """Move a finished fit by this share of the way to another."""
        self.velocity = self.velocity.lerp(other.velocity(self.grid), share)

    def _regrid(self, grid: SpectralGrid) -> None:
        if grid != self.grid:
            velocity_hat = self.grid.resample(self.grid.to_spectral(self.velocity), grid)
            self.grid, fluid = grid, resize(self._fluid, grid.shape)
            self.velocity = grid.to_physical(velocity_hat * (grid.k2 < self.k_max**2))
            self.priors = [prior.on(grid, fluid) for prior in self.priors]

    def _first_priors(self, start: WindowFit) -> list[LocalPrior]:
        """Return those that agree with the homogeneous spectra at the finest waves that they fit."""
        grid, states, k = self.grid, len(self.velocity), self.grid.k_max / 1.5
        variances = start.hypothesis.spectra.variances(self.velocity.new_tensor(k**2), grid)
        flow, error = 1 / (
            variances[:, : 1 + start.hypothesis.diverges] * grid.area * k**6
        ).clamp_min(1e-12)
        parts = (
            [(flow / states, states), (error, states - 1)]
            if self.timing.spans
            else [(flow, 1), (flow, states)][:states]
        )
        return [
            LocalPrior.isotropic(grid, *part, resize(self._fluid, grid.shape)) for part in parts
        ]

    def _outer_loop(self, decides: bool) -> float:
        """Take one, and return the RMS error to expect."""
        model = self.model()
        self.observed = observed = self._linearise(model, decides)
        seen, posterior = observed.pairs.seen, self.posterior(cells=4)
        self._variance = posterior.variance
        information = float(observed.pairs.mean_information().mean())
        largest = max(information, 1e-9) * (_LONGEST_CUTOFF / self.k_max) ** 6
        terms = self.coupling(model).terms(self.velocity)
        self.priors = [
            prior.updated(term, freedom, largest)
            for prior, term, freedom in zip(self.priors, terms, posterior.freedom, strict=True)
        ]
        best, self.terms = self._tried(model)
        # Where Navier-Stokes has beaten persistence, the flow is known to be carried along.
        is_open = self.settings.dynamics is None and self.dynamics == PERSISTENCE
        if decides and is_open and self.timing.spans:
            rival, costs = self._tried(self.model(ADVECTION))
            # Both have the same covariances, so their costs rank their evidence.
            if sum(costs.values()) < sum(self.terms.values()):
                best, self.terms, self.dynamics = rival, costs, ADVECTION
        moved, self.velocity = (best - self.velocity).square().sum(1), best
        self.change = math.sqrt((moved * seen).sum() / seen.sum().clamp_min(1))
        self.loops += 1
        self._report(self)
        seen = resize(seen, posterior.variance.shape[2:])
        return math.sqrt((posterior.variance.sum(1) * seen).sum() / seen.sum().clamp_min(1e-9))

    def _tried(self, model: InPlace) -> tuple[Tensor, dict[str, float]]:
        velocity = self.solved(self.observed, model)
        return velocity, cost_terms(velocity, self.observed, self.priors, self.coupling(model))

    def _linearise(self, model: InPlace, judges_walls: bool) -> Observed:
        grid, timing, trajectory = self.grid, self.timing, self.trajectory
        data = self.term.linearise_along(trajectory, self._acceleration(trajectory, model))
        if judges_walls and self.walls is None and len(self._outline):
            fine = trajectory.on(self.canvas.pixels.with_spacing(FINE_SPACING))
            self.walls = self._outline.judged(
                self.term.normal_equations(fine), self.canvas, fine.grid
            )
        tracer = resize(self._tracer.to(self.velocity), grid.shape)
        data = responsive(replace(data, reference=self.velocity).within(tracer), grid)
        correlation, long_pairs = self.term.correlation, None
        weight = Exposure.of(timing.chain, 0.0, correlation).weight
        information = weight * float(data.mean_information().mean())
        if correlation < _LASTING_PARTICLES:
            weight, long_weight = pair_weights(correlation, weight)
            self._long_term = self._long_term or self.term.two_apart()
            paths = (
                model if isinstance(model, Advection) else Advection(self.velocity, grid, timing)
            )
            long_pairs = LongPairs.of(self._long_term, self.velocity, paths, grid, timing)
            self._long_term.aligned = []
            long = long_pairs.data.within(tracer[:-1] * tracer[1:])
            long_pairs = replace(long_pairs, data=responsive(long, grid).weighted(long_weight))
        wall = None if self.walls is None else self.walls.term(self.canvas, grid, information)
        return Observed(data.weighted(weight), long_pairs, wall)

    def _acceleration(self, trajectory: Trajectory, model: InPlace) -> Tensor:
        """Return what bends the paths: under advection, the fitted change along them."""
        if not isinstance(model, Advection):
            return trajectory.acceleration(Persistence())
        earlier, later = model(self.velocity)
        rate = (later - earlier) / per_pair(self.timing.spans, later)
        return (torch.cat([rate[:1], rate]) + torch.cat([rate, rate[-1:]])) / 2

    def _follow(self) -> None:
        """Refine the grid, if the data decide waves that are too short for it."""
        settings, grid, now = self.settings, self.grid, max(self.grid.spacing)
        if settings.grid_spacing is not None:
            return
        shape, k = (grid.shape[0] // 2, grid.shape[1] // 2), self.k_max / 4
        flow = self.priors[0].of_waves(k * directions(self.velocity), shape)
        softest = flow[:, 0].amin(1).sum(0) / k**6
        data = sum(
            resize(part[:, ::2].mean(1).sum(0), shape) for part in self.observed.curvatures()
        )
        cutoff = (
            positive_blur(torch.as_tensor(data), 1.5) / math.prod(grid.spacing) / softest
        ) ** (1 / 6)
        fluid = resize(self._fluid, shape)
        roughest = (cutoff * (fluid > 0.5)).flatten().topk(math.ceil(_ROUGHEST_SHARE * fluid.sum()))
        wanted = _RADIANS_PER_CELL / max(
            float(roughest.values[-1]), _RADIANS_PER_CELL / COARSEST_SPACING
        )
        wanted = settings.coarsening * max(wanted, FINEST_SPACING[False])
        if wanted < now / _REFINEMENTS[0]:
            self._regrid(self.canvas.pixels.with_spacing(max(wanted, now / _REFINEMENTS[1])))
