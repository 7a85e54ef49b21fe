"""The outer loop with local covariances: linearise, solve, learn the covariances, refine the grid.

It goes on from a homogeneous fit, which has found the large motion and judged the divergence.
"""

import copy
import math
from dataclasses import replace

from torch import Tensor

from torchassim.dynamics.base import Persistence
from torchassim.dynamics.models import PERSISTENCE
from torchassim.dynamics.timing import per_pair
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import state_of
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.methods.settings import ADVECTION
from torchassim.methods.variational.local import learning
from torchassim.methods.variational.local.coupling import Chain, Coupling, Realisations
from torchassim.methods.variational.local.inner_loop import cost_terms, minimise
from torchassim.methods.variational.local.observed import LongPairs, Observed, responsive
from torchassim.methods.variational.local.posterior import Posterior, local_posterior, saturated
from torchassim.methods.variational.local.transport import Advection, InPlace
from torchassim.methods.variational.weak.images import WindowFit
from torchassim.observations.walls import FINE_SPACING, Walls

_FEWEST_LOOPS = {False: 5, True: 3}
"""With a `tolerance` under 1, and from 1 up. The covariances need so many to follow the flow."""
_DECIDING_LOOP = 1
"""The walls and the dynamics are chosen once the first loop has sharpened the flow."""
_DIVERGENCE_LOOP = 2
"""By then, the covariances show where a divergence is to be looked for."""
_STEPS_PER_INNER_LOOP = {False: 1.15, True: 1.4}
"""Of conjugate gradients, without a wall and with one, which slows their convergence."""
_LASTING_PARTICLES = -0.1
"""Frames two apart add information where successive pairs' noise has a correlation under this."""
_NEAR = 1.5
"""A loop that moves the flow by under so many expected errors leaves its linearisation valid."""
_REFINEMENTS = (1.15, 1.7)
"""The least factor for which the grid is refined, and the largest in one loop."""


class LocalFit:
    """Holds the velocities (state, 2, y, x) at the middles of the pairs, in pixels per step."""

    observed: Observed
    terms: dict[str, float]
    """The parts of the cost, as of the last loop."""
    change: float
    """How far the last loop moved the flow where it is seen: RMS, in pixels per step."""

    def __init__(self, start: WindowFit, fluid: Tensor, walls: Walls | None) -> None:
        """`fluid` (y, x) is false under the mask. Walls that are None are chosen from the data."""
        self.canvas, self.timing, self.settings = start.canvas, start.timing, start.settings
        self.term, self.loops, self._report = start.full_size_term(), start.loops, start.report
        self.walls, self.converged = walls, False
        carried = start.hyperparameters.model.evolves
        self.dynamics = str(self.settings.dynamics or (ADVECTION if carried else PERSISTENCE))
        self.grid, self.velocity = start.trajectory.grid, start.trajectory.velocity()
        self._mask, self._fluid = fluid, self.canvas.embed(fluid.to(self.velocity), margin=0)
        inside = resize(self._fluid, self.grid.shape)
        self.priors = learning.first_priors(start.hyperparameters, self.timing, self.grid, inside)
        self._variance: Tensor | None = None

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory(state_of(self.velocity, self.grid), self.grid)

    def settle(self) -> None:
        """Loop until the flow stays put, on a grid that follows the thinnest layer."""
        settings = self.settings
        if settings.grid_spacing is not None:
            self._regrid(self.canvas.pixels.with_spacing(settings.grid_spacing))
        fewest = min(_FEWEST_LOOPS[settings.tolerance >= 1], settings.outer_loops)
        error = 0.0
        for loop in range(settings.outer_loops):
            # Once the flow is nearly known, the images need be warped only for every second loop.
            is_near = loop > 0 and loop % 2 == 0 and self.change < _NEAR * error
            model = self._outer_loop(loop, is_near)
            posterior = self.posterior(cells=4)
            error = math.sqrt(self._mean_where_seen(posterior.variance.sum(1)))
            self.converged = loop + 1 >= fewest and self.change <= settings.tolerance * error
            if self.converged or loop + 1 == settings.outer_loops:
                break
            self._learn(model, posterior)
            if loop + 2 < fewest and settings.grid_spacing is None:
                self._follow()

    def model(self, dynamics: str | None = None) -> InPlace:
        if (dynamics or self.dynamics) == ADVECTION and self.timing.spans:
            return Advection(self.velocity, self.grid, self.timing)
        return InPlace()

    def posterior(
        self, cells: int, sightings: float = 1.0, share: Tensor | None = None
    ) -> Posterior:
        """Return that of the last linearisation, on squares of so many of the grid's cells.

        Each particle is taken to be seen in so many pairs. Of the data in each cell, only a `share`
        (state, y, x) counts, if that is given.
        """
        curvatures, known = self.observed.curvatures(), self._variance
        if share is not None:
            curvatures = [part * share[: len(part), None] for part in curvatures]
        if known is not None:
            curvatures = [saturated(part, sightings * known[: len(part)]) for part in curvatures]
        shape = self.grid.shape[0] // cells, self.grid.shape[1] // cells
        # Along the paths, a wave meets the same problem as it does in place.
        return local_posterior(curvatures, self.priors, self._coupling(InPlace()), shape)

    def solved(self, observed: Observed, model: InPlace) -> Tensor:
        """Return the velocities that fit these observations, under the present covariances."""
        steps = _STEPS_PER_INNER_LOOP[observed.wall is not None] * self.settings.inner_loops
        coupling = self._coupling(model)
        return minimise(self.velocity, observed, self.priors, coupling, math.ceil(steps))

    def on(self, grid: SpectralGrid) -> "LocalFit":
        """Return a copy on another grid, which has yet to be linearised."""
        other = copy.copy(self)
        other._regrid(grid)
        return other

    def blend(self, other: Trajectory, share: float) -> None:
        """Move a finished fit by this share of the way to another."""
        self.velocity = self.velocity.lerp(other.velocity(self.grid), share)

    def _outer_loop(self, loop: int, is_near: bool) -> InPlace:
        """Take one, and return the model that the new velocities were fitted under."""
        model = self.model()
        if not is_near or self.observed.pairs.reference.shape != self.velocity.shape:
            self.observed = self._linearise(model, loop)
        if loop == 0:
            self._learn(model, self.posterior(cells=4))
        # Where Navier-Stokes has beaten persistence, the flow is known to be carried along.
        if loop == _DECIDING_LOOP and self.dynamics == PERSISTENCE and self.timing.spans:
            model = self._with_likelier_dynamics(model)
        best = self.solved(self.observed, model)
        is_open = self.priors[0].parts == 1 and self.settings.divergent.rms is None
        if loop == _DIVERGENCE_LOOP and is_open:
            best = self._with_any_divergence(best, model)
        self.terms = cost_terms(best, self.observed, self.priors, self._coupling(model))
        self.change = math.sqrt(self._mean_where_seen((best - self.velocity).square().sum(1)))
        self.velocity, self.loops = best, self.loops + 1
        self._report(self)
        return model

    def _linearise(self, model: InPlace, loop: int) -> Observed:
        grid, trajectory, term = self.grid, self.trajectory, self.term
        acceleration = self._acceleration(trajectory, model)
        data = term.linearise_along(trajectory, acceleration)
        if loop == _DECIDING_LOOP and self.walls is None and not self._mask.all():
            fine = trajectory.on(self.canvas.pixels.with_spacing(FINE_SPACING))
            outline = Walls.around(self._mask)
            self.walls = outline.judged(term.normal_equations(fine), self.canvas, fine.grid)
        long_pairs = None
        if term.correlation < _LASTING_PARTICLES:
            paths = Advection(self.velocity, grid, self.timing)
            long_pairs = LongPairs.of(term, self.velocity, paths, grid, self.timing)
        data = responsive(replace(data, reference=self.velocity), grid)
        observed = Observed.weighted(data, long_pairs, term.correlation)
        if self.walls is None:
            return observed
        return replace(observed, wall=self.walls.term(self.canvas, grid, observed.information()))

    def _acceleration(self, trajectory: Trajectory, model: InPlace) -> Tensor:
        """Return what bends the paths: under advection, the fitted change along them."""
        if not isinstance(model, Advection):
            return trajectory.acceleration(Persistence())
        earlier, later = model(self.velocity)
        rate = (later - earlier) / per_pair(self.timing.spans, later)
        return (rate[[0, *range(len(rate))]] + rate[[*range(len(rate)), -1]]) / 2

    def _coupling(self, model: InPlace) -> Coupling:
        return Chain(model, self.timing) if self.timing.spans else Realisations(len(self.velocity))

    def _with_likelier_dynamics(self, persistence: InPlace) -> InPlace:
        """Return the model to go on with. If the eddies travel, the model error is widened too."""
        advection = self.model(ADVECTION)
        earlier, later = advection(self.velocity.mean(0).expand_as(self.velocity))
        if not learning.shows_transport(self.observed.pairs, earlier - later, self.grid):
            return persistence
        self.priors = learning.widened_error(self.priors, self.velocity, earlier - later)
        self.dynamics = str(self.settings.dynamics or ADVECTION)
        return advection if self.dynamics == ADVECTION else persistence

    def _with_any_divergence(self, best: Tensor, model: InPlace) -> Tensor:
        """Return the velocities to go on with, and let the priors diverge if the data ask for it.

        The homogeneous fit can miss a divergence that lies only in a thin layer.
        """
        trial = copy.copy(self)
        trial.velocity, trial.priors = best, [prior.with_divergence() for prior in self.priors]
        velocity, descent = trial.solved(self.observed, model), -self.observed.gradient(best)
        if not learning.shows_divergence(
            descent, velocity, self.priors[0], trial.posterior(cells=4)
        ):
            return best
        self.priors = trial.priors
        return velocity

    def _learn(self, model: InPlace, posterior: Posterior) -> None:
        terms, self._variance = self._coupling(model).terms(self.velocity), posterior.variance
        self.priors = learning.updated_priors(self.priors, terms, posterior, self.observed)

    def _mean_where_seen(self, values: Tensor) -> float:
        seen = resize(self.observed.pairs.seen, values.shape[1:])
        return float((values * seen).sum() / seen.sum().clamp_min(1e-9))

    def _follow(self) -> None:
        """Refine the grid, if the data decide waves that are too short for it."""
        now = max(self.grid.spacing)
        wanted = self.settings.coarsening * learning.spacing_for(self.priors[0], self.observed)
        if wanted < now / _REFINEMENTS[0]:
            self._regrid(self.canvas.pixels.with_spacing(max(wanted, now / _REFINEMENTS[1])))

    def _regrid(self, grid: SpectralGrid) -> None:
        if grid != self.grid:
            velocity_hat = self.grid.resample(self.grid.to_spectral(self.velocity), grid)
            self.priors = [prior.on(grid, resize(self._fluid, grid.shape)) for prior in self.priors]
            self.velocity = grid.to_physical(velocity_hat * (grid.k2 < self.priors[0].k_max ** 2))
            self.grid = grid
