"""The outer loop with local covariances: linearise, solve, learn the covariances, refine the grid.

It goes on from a homogeneous fit, which has found the large motion and judged the divergence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchassim.dynamics.base import Persistence
from torchassim.dynamics.models import PERSISTENCE
from torchassim.dynamics.timing import Timing, per_pair
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import state_of
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.multilevel import iterate
from torchassim.fields.resize import resize
from torchassim.methods.settings import ADVECTION
from torchassim.methods.variational.local import learning
from torchassim.methods.variational.local.coupling import Chain, Coupling, Realisations
from torchassim.methods.variational.local.inner_loop import cost_terms, minimise
from torchassim.methods.variational.local.observed import LongPairs, Observed, responsive
from torchassim.methods.variational.local.posterior import Posterior, local_posterior, saturated
from torchassim.methods.variational.local.transport import Advection, InPlace, at_frames
from torchassim.methods.variational.progress import Progress, share_after
from torchassim.methods.variational.weak.images import ImageFit, ImageProblem
from torchassim.observations.base import Estimate, Observation, linearise_all
from torchassim.observations.image import ImageTerm
from torchassim.observations.walls import FINE_SPACING, Walls, walls_among
from torchassim.priors.local import LocalPrior

# All of these constants are set by hand on the benchmark sequences.
_FEWEST_LOOPS = {False: 5, True: 3}
"""With a `tolerance` under 1, and from 1 up. The covariances need so many to follow the flow."""
_DECIDING_LOOP = 1
"""The walls and the dynamics are chosen once the first loop has sharpened the flow."""
_DIVERGENCE_LOOP = 2
"""By then, the covariances show where a divergence is to be looked for."""
_STEPS_PER_INNER_LOOP = {False: 1.15, True: 1.4}
"""Of conjugate gradients, for images alone, and with walls or probes, which slow them."""
_LASTING_PARTICLES = -0.1
"""Frames two apart add information where successive pairs' noise has a correlation under this."""
_NEAR = 1.5
"""A loop that moves the flow by under so many expected errors leaves its linearisation valid."""
_REFINEMENTS = (1.15, 1.7)
"""The least factor for which the grid is refined, and the largest in one loop."""


@dataclass(frozen=True)
class LocalFlow:
    """Velocities (state, 2, y, x) at the middles of the pairs, in pixels per step, with priors."""

    velocity: Tensor
    grid: SpectralGrid
    timing: Timing
    priors: Sequence[LocalPrior]
    dynamics: str
    fluid: Tensor
    """(y, x) on the canvas: 1 where the frame shows fluid."""

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory(state_of(self.velocity, self.grid), self.grid)

    def model(self) -> InPlace:
        if self.dynamics == ADVECTION and self.timing.spans:
            return Advection(self.velocity, self.grid, self.timing)
        return InPlace()

    def coupling(self, model: InPlace) -> Coupling:
        return Chain(model, self.timing) if self.timing.spans else Realisations(len(self.velocity))

    def on(self, grid: SpectralGrid) -> "LocalFlow":
        if grid == self.grid:
            return self
        velocity_hat = self.grid.resample(self.grid.to_spectral(self.velocity), grid)
        priors = [prior.on(grid, resize(self.fluid, grid.shape)) for prior in self.priors]
        velocity = grid.to_physical(velocity_hat * (grid.k2 < priors[0].k_max ** 2))
        return replace(self, velocity=velocity, grid=grid, priors=priors)

    def solved(self, observed: Observed, model: InPlace, inner_loops: int) -> "LocalFlow":
        """Return the flow that fits these observations, under the present covariances."""
        steps = math.ceil(_STEPS_PER_INNER_LOOP[bool(observed.others)] * inner_loops)
        best = minimise(self.velocity, observed.total, self.priors, self.coupling(model), steps)
        return replace(self, velocity=best)


@dataclass(frozen=True)
class LocalFit:
    """A flow, with the linearisation that it is fitted to."""

    flow: LocalFlow
    observed: Observed
    term: ImageTerm
    observations: tuple[Observation, ...]
    loops: int
    variance: Tensor | None = None
    """The posterior's, as of the last update of the priors."""
    change: float = math.inf
    """How far the last loop moved the flow where it is seen: RMS, in pixels per step."""
    error: float = 0.0
    """The RMS error to expect, in the same unit."""
    converged: bool = False

    def posterior(
        self, cells: int = 4, sightings: float = 1.0, share: Tensor | None = None
    ) -> Posterior:
        """Return that of the images, on squares of so many of the grid's cells.

        Each particle is taken to be seen in so many pairs. Of the data in each cell, only a `share`
        (state, y, x) counts, if that is given.
        """
        curvatures, known, flow = self.observed.curvatures(), self.variance, self.flow
        if share is not None:
            curvatures = [part * share[: len(part), None] for part in curvatures]
        if known is not None:
            curvatures = [saturated(part, sightings * known[: len(part)]) for part in curvatures]
        shape = flow.grid.shape[0] // cells, flow.grid.shape[1] // cells
        # Along the paths, a wave meets the same problem as it does in place.
        return local_posterior(curvatures, flow.priors, flow.coupling(InPlace()), shape)

    def learnt(self, model: InPlace, posterior: Posterior) -> "LocalFit":
        """Return the fit with its priors after MacKay's update."""
        terms = self.flow.coupling(model).terms(self.flow.velocity)
        priors = learning.updated_priors(self.flow.priors, terms, posterior, self.observed)
        return replace(self, flow=replace(self.flow, priors=priors), variance=posterior.variance)

    def rms_where_seen(self, squares: Tensor) -> float:
        """Return the root of the mean of squared vectors (state, 2, y, x)."""
        seen = resize(self.observed.pairs.seen, squares.shape[2:])
        return math.sqrt((squares.sum(1) * seen).sum() / seen.sum().clamp_min(1e-9))


@dataclass(frozen=True)
class LocalSolver:
    problem: ImageProblem
    mask: Tensor
    """(y, x): false where there is no fluid. Unless walls are observed, the data choose them."""

    def fit(self, start: ImageFit) -> LocalFit:
        """Loop until the flow stays put, on a grid that follows the thinnest layer."""
        problem, flow = self.problem, self._first_flow(start)
        term = (start.solver if start.solver.term.scale == 1 else problem.solver()).term
        observed = _observe(term, flow, flow.model())
        first = LocalFit(flow, observed, term, problem.observations, start.loops)
        return iterate(first, self._step, problem.settings.outer_loops)

    def _first_flow(self, start: ImageFit) -> LocalFlow:
        given, canvas, timing = self.problem.settings, self.problem.canvas, self.problem.timing
        held, grid = start.hyperparameters, start.trajectory.grid
        dynamics = given.dynamics or (ADVECTION if held.model.evolves else PERSISTENCE)
        velocity = start.trajectory.velocity()
        fluid = canvas.embed(self.mask.to(velocity), margin=0)
        priors = learning.first_priors(held, timing, grid, resize(fluid, grid.shape))
        flow = LocalFlow(velocity, grid, timing, priors, str(dynamics), fluid)
        spacing = given.grid_spacing
        return flow.on(canvas.pixels.with_spacing(spacing)) if spacing else flow

    def _step(self, fit: LocalFit, loop: int) -> tuple[LocalFit, bool]:
        given, model = self.problem.settings, fit.flow.model()
        fit = self._linearised(fit, model, loop)
        if loop == 0:
            fit = fit.learnt(model, fit.posterior())
        # Where Navier-Stokes has beaten persistence, the flow is known to be carried along.
        if loop == _DECIDING_LOOP and fit.flow.dynamics == PERSISTENCE and fit.flow.timing.spans:
            fit = self._with_likelier_dynamics(fit)
            model = fit.flow.model()
        fit = self._analysed(fit, model, loop)
        posterior = fit.posterior()
        error = fit.rms_where_seen(posterior.variance)
        fewest = min(_FEWEST_LOOPS[given.tolerance >= 1], given.outer_loops)
        converged = loop + 1 >= fewest and fit.change <= given.tolerance * error
        fit = replace(fit, error=error, converged=converged)
        if converged or loop + 1 == given.outer_loops:
            return fit, True
        fit = fit.learnt(model, posterior)
        return self._refined(fit) if loop + 2 < fewest and not given.grid_spacing else fit, False

    def _linearised(self, fit: LocalFit, model: InPlace, loop: int) -> LocalFit:
        flow, observed, others = fit.flow, fit.observed, fit.observations
        canvas = self.problem.canvas
        # Once the flow is nearly known, the images need be warped only for every second loop.
        is_near = loop == 0 or (loop % 2 == 0 and fit.change < _NEAR * fit.error)
        if not is_near or observed.pairs.reference.shape != flow.velocity.shape:
            observed = _observe(fit.term, flow, model)
        if loop == _DECIDING_LOOP and walls_among(others) is None and not self.mask.all():
            fine = flow.trajectory.on(canvas.pixels.with_spacing(FINE_SPACING))
            data = fit.term.normal_equations(fine)
            others = Walls.around(self.mask).judged(data, canvas, fine.grid), *others
        about = Estimate(
            canvas,
            flow.grid,
            flow.timing,
            flow.velocity,
            lambda: at_frames(model, flow.velocity, flow.timing),
            isinstance(model, Advection),
            observed.information(),
            lambda: fit.error or fit.rms_where_seen(fit.posterior().variance),
        )
        observed = replace(observed, others=linearise_all(others, about))
        return replace(fit, observed=observed, observations=others)

    def _analysed(self, fit: LocalFit, model: InPlace, loop: int) -> LocalFit:
        problem, observed = self.problem, fit.observed
        best = fit.flow.solved(observed, model, problem.settings.inner_loops)
        is_open = best.priors[0].parts == 1 and problem.settings.divergent.rms is None
        if loop == _DIVERGENCE_LOOP and is_open:
            best = self._with_any_divergence(replace(fit, flow=best), model)
        terms = cost_terms(best.velocity, observed.total, best.priors, best.coupling(model))
        change = fit.rms_where_seen((best.velocity - fit.flow.velocity).square())
        shown = share_after(fit.loops + 1), change, terms, fit.term.figures()
        problem.report(Progress(best.trajectory, problem.canvas, 1, *shown))
        return replace(fit, flow=best, change=change, loops=fit.loops + 1)

    def _with_likelier_dynamics(self, fit: LocalFit) -> LocalFit:
        """If the eddies travel, take up advection, and widen the model error."""
        flow = fit.flow
        advection = Advection(flow.velocity, flow.grid, flow.timing)
        earlier, later = advection(flow.velocity.mean(0).expand_as(flow.velocity))
        if not learning.shows_transport(fit.observed.pairs, earlier - later, flow.grid):
            return fit
        priors = learning.widened_error(flow.priors, flow.velocity, earlier - later)
        dynamics = str(self.problem.settings.dynamics or ADVECTION)
        return replace(fit, flow=replace(flow, priors=priors, dynamics=dynamics))

    def _with_any_divergence(self, fit: LocalFit, model: InPlace) -> LocalFlow:
        """Return the flow to go on with, whose priors diverge if the data ask for it.

        The homogeneous fit can miss a divergence that lies only in a thin layer.
        """
        plane = fit.flow
        trial = replace(plane, priors=[prior.with_divergence() for prior in plane.priors])
        trial = trial.solved(fit.observed, model, self.problem.settings.inner_loops)
        descent = -fit.observed.total.slope(plane.velocity)
        posterior = replace(fit, flow=trial).posterior()
        diverges = learning.shows_divergence(descent, trial.velocity, plane.priors[0], posterior)
        return trial if diverges else plane

    def _refined(self, fit: LocalFit) -> LocalFit:
        """Refine the grid, if the data decide waves that are too short for it."""
        now, pixels = max(fit.flow.grid.spacing), self.problem.canvas.pixels
        wanted = learning.spacing_for(fit.flow.priors[0], fit.observed)
        wanted *= self.problem.settings.coarsening
        if wanted >= now / _REFINEMENTS[0]:
            return fit
        grid = pixels.with_spacing(max(wanted, now / _REFINEMENTS[1]))
        return replace(fit, flow=fit.flow.on(grid))


def _observe(term: ImageTerm, flow: LocalFlow, model: InPlace) -> Observed:
    """Linearise the images, along paths that under advection bend by the fitted change."""
    velocity, grid, trajectory = flow.velocity, flow.grid, flow.trajectory
    if isinstance(model, Advection):
        earlier, later = model(velocity)
        rate = (later - earlier) / per_pair(flow.timing.spans, later)
        acceleration = (rate[[0, *range(len(rate))]] + rate[[*range(len(rate)), -1]]) / 2
    else:
        acceleration = trajectory.acceleration(Persistence())
    data, long_pairs = term.linearise_along(trajectory, acceleration), None
    if term.correlation < _LASTING_PARTICLES:
        long_pairs = LongPairs.of(term, velocity, grid, flow.timing)
    data = responsive(replace(data, reference=velocity), grid)
    return Observed.weighted(data, long_pairs, term.correlation)
