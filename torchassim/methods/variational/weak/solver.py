"""The outer loop of incremental 4D-Var, whatever is observed: linearise, analyse, learn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, TypeVar

from torch import Tensor

from torchassim.dynamics.base import Dynamics, Persistence
from torchassim.dynamics.models import Model, UserModel
from torchassim.dynamics.timing import Timing
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.multilevel import iterate
from torchassim.methods.variational.evidence import ObservationStatistics, resolution
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.progress import Progress, Report, share_after
from torchassim.methods.variational.settings import SolverSettings
from torchassim.methods.variational.weak.inner_loop import Analysis, Hyperparameters, InnerProblem
from torchassim.methods.variational.weak.learning import learn
from torchassim.methods.variational.weak.selection import select_model
from torchassim.observations.base import Estimate, Observation, linearise_all
from torchassim.observations.brightness import NormalEquations
from torchassim.observations.walls import FINE_SPACING, Walls
from torchassim.priors.matern import Spectra, first_guess

# All of these constants are set by hand on the benchmark sequences.
LEARNING_SCALE = 4
"""Pixels per cell. Coarser images say too little about the spectra and the dynamics."""
_FIRST_RMS = (3.0, 0.5, 0.3, 0.05)
"""Pixels per step: the spectra to start from, in the order of `Spectra`."""
_SELECTION_LOOPS = (1, 7)
"""The outer loops in which the model is selected."""
_HANDOVER = 0.6
"""Another solver may take over once a loop moves the flow by under so many expected errors. It is
set on a simulated source, whose error is a tenth larger with 1 or more."""
_COARSEST_SPACING = 12.0
"""Pixels."""
_LEAST_REFINEMENT, _LARGEST_REFINEMENT = 1.15, 1.5
"""Factors on the spacing in one loop. A grid is coarsened only for more than the second."""


class FieldTerm(Protocol):
    """Images or vectors: the observation that covers the frame, and so decides the grid."""

    scale: int
    """Its level in a pyramid: 1 is full size."""
    correlation: float
    """Between the errors of successive observations."""

    def linearise(self, trajectory: Trajectory, dynamics: Dynamics) -> NormalEquations: ...

    def figures(self) -> dict[str, float]:
        """Return what is worth watching, as of the last linearisation."""


Term = TypeVar("Term", bound=FieldTerm)


@dataclass(frozen=True)
class Iterate:
    """What one outer loop hands to the next."""

    trajectory: Trajectory
    hyperparameters: Hyperparameters
    sequential_rollout: bool = True
    """As for `Control`. Weak data need it, and so does the poor model of divergence."""
    loops: int = 0
    converged: bool = False
    minimiser: LBFGS = field(default_factory=LBFGS)
    """It holds what it has learnt of the curvature on this grid."""

    @staticmethod
    def at_rest(
        canvas: Canvas, timing: Timing, settings: SolverSettings, model: Model
    ) -> "Iterate":
        spectra = Spectra(*map(first_guess, settings.spectra, _FIRST_RMS))
        trajectory = Trajectory.at_rest(len(timing.intervals), canvas.pixels.with_spacing(math.inf))
        # Spread over the window, the prior would hardly restrain the waves that a model damps.
        anchored, diverges = _follows_user(model, timing), settings.divergent.rms != 0
        return Iterate(trajectory, Hyperparameters(spectra, model, diverges, anchored=anchored))

    @property
    def spacing(self) -> float:
        return max(self.trajectory.grid.spacing)


@dataclass(frozen=True, kw_only=True)
class Fit(Iterate, Generic[Term]):
    """An iterate, with the outer loop that gave it."""

    solver: "IncrementalSolver[Term]"
    analysis: Analysis
    data: NormalEquations
    """Those of the solver's `term`, with the weight that they had."""
    statistics: ObservationStatistics
    change: float
    """How far the loop moved the flow where it is seen: RMS, in pixels per step."""

    def resolution(self) -> tuple[float, float]:
        """Return the grid spacing that the data call for, and the RMS error to expect."""
        spectra, solver = self.hyperparameters.spectra, self.solver
        wavenumber, error = resolution(spectra, self.statistics, solver.canvas.pixels)
        return solver.settings.coarsening * 2 * math.pi / 3 / wavenumber, error

    def records(self, hyperparameters: Hyperparameters | None = None) -> Tensor:
        """Return the kinematics at the records, by its own dynamics unless others are given."""
        trajectory, timing = self.trajectory, self.solver.timing
        if timing.staggered:
            dynamics = (hyperparameters or self.analysis.hyperparameters).dynamics(trajectory)
            trajectory = replace(trajectory, states=trajectory.at_frames(dynamics, timing))
        return trajectory.kinematics(self.solver.canvas)

    def walls_shown(self, outline: Walls) -> Walls:
        """Return the walls that the data show along an outline, as seen from this flow."""
        canvas = self.solver.canvas
        fine = self.trajectory.on(canvas.pixels.with_spacing(FINE_SPACING))
        return outline.judged(self.solver.term.linearise(fine, Persistence()), canvas, fine.grid)

    def with_walls(self, walls: Walls) -> "Fit[Term]":
        """Go on from a finished fit, with these walls as a further observation."""
        solver = replace(self.solver, observations=(walls, *self.solver.observations))
        if not walls.held.any():
            return replace(self, solver=solver)
        return solver.converge(self, first=_SELECTION_LOOPS[0] + 1)

    def refined(self, factor: float) -> "Fit[Term]":
        """Loop once more on a finer grid, for waves that are too faint to serve a linear fit."""
        solver = self.solver
        spacing = max(self.spacing / factor, solver.finest_spacing(self))
        if solver.settings.grid_spacing is not None or spacing >= self.spacing / _LEAST_REFINEMENT:
            return self
        finer = solver.regridded(self, spacing)
        return self if finer is self else solver.step(finer)


SomeIterate = TypeVar("SomeIterate", bound=Iterate)


@dataclass(frozen=True)
class IncrementalSolver(Generic[Term]):
    """Fits a trajectory to the sum of `term` and the other `observations`."""

    term: Term
    observations: tuple[Observation, ...]
    models: Sequence[Model]
    """The candidates, with the simplest first."""
    canvas: Canvas
    timing: Timing
    settings: SolverSettings
    report: Report
    least_spacing: float | None = None
    """In pixels, before `coarsening`. None leaves it to the model."""
    spacing_factor: float = 1.0
    """The cells are this many times as wide as the data alone call for."""

    def step(self, start: Iterate, selects: bool = False) -> Fit[Term]:
        """Take one outer loop. If it `selects`, the other models are tried too."""
        problem, statistics = self._linearise(start)
        held, data, given = start.hyperparameters, problem.data, self.settings
        capped = statistics.capped(held.spectra, start.trajectory.grid)
        sequential = start.sequential_rollout or held.diverges
        best = problem.solve(held, start.trajectory, given.inner_loops, sequential, start.minimiser)
        if selects:
            sequential = start.sequential_rollout
            best = select_model(best, self.models, problem, capped, given, sequential)
        moved = (best.trajectory.velocity() - data.reference[:, :2]).square().sum(1)
        change = math.sqrt((moved * data.seen).sum() / data.seen.sum().clamp_min(1))
        held, loops, scale = best.hyperparameters, start.loops + 1, self.term.scale
        if scale <= LEARNING_SCALE:
            held = learn(best, given.spectra, capped, data.seen, self.canvas)
        shown = share_after(loops), change, best.terms, self.term.figures()
        self.report(Progress(best.trajectory, self.canvas, scale, *shown))
        carried = start.sequential_rollout, loops, start.converged, best.minimiser
        return Fit(
            best.trajectory,
            held,
            *carried,
            solver=self,
            analysis=best,
            data=data,
            statistics=statistics,
            change=change,
        )

    def converge(
        self,
        start: Iterate,
        first: int = 0,
        hands_over: Callable[[Fit[Term]], bool] = lambda _: False,
    ) -> Fit[Term]:
        """Loop until the flow stays put, on a grid that follows what the data can resolve.

        The loops count from `first`. Once the model has been selected, `hands_over` may end them.
        """

        tolerance = self.settings.tolerance
        # An exact model hides a false divergence and a prior that is too smooth behind small steps,
        # so such a fit waits for the last selection.
        earliest = _SELECTION_LOOPS[-1] if _follows_user(self.models[0], self.timing) else 2
        earliest = min(earliest, max(self.settings.outer_loops - 1, 2)) if tolerance < 1 else 1

        def step(state: Iterate, count: int) -> tuple[Fit[Term], bool]:
            loop = first + count
            fit = self.step(state, selects=loop in _SELECTION_LOOPS)
            spacing, error = fit.resolution()
            if loop >= _SELECTION_LOOPS[0] and fit.change <= _HANDOVER * error and hands_over(fit):
                return fit, True
            if (moved := self._follow(fit, spacing, may_coarsen=loop == 2)) is not fit:
                return moved, False
            converged = loop >= earliest and fit.change <= tolerance * error
            return replace(fit, converged=converged), converged

        return iterate(start, step, self.settings.outer_loops)

    def finest_spacing(self, state: Iterate) -> float:
        least = self.least_spacing or state.hyperparameters.model.finest_spacing
        return self.settings.coarsening * least

    def regridded(self, state: SomeIterate, spacing: float) -> SomeIterate:
        """Return the state on cells of this size, or itself if it is on them."""
        if (grid := self.canvas.pixels.with_spacing(spacing)) == state.trajectory.grid:
            return state
        return replace(state, trajectory=state.trajectory.on(grid), minimiser=LBFGS())

    def _follow(self, fit: Fit[Term], spacing: float, may_coarsen: bool) -> Fit[Term]:
        """Move the grid towards this spacing, if that is worth a new start of the minimiser."""
        wanted = max(self.spacing_factor * spacing, self.finest_spacing(fit))
        wanted, now = min(wanted, _COARSEST_SPACING), fit.spacing
        coarsens = may_coarsen and wanted > _LARGEST_REFINEMENT * now
        if self.settings.grid_spacing is None and (wanted < now / _LEAST_REFINEMENT or coarsens):
            return self.regridded(fit, max(wanted, now / _LARGEST_REFINEMENT))
        return fit

    def _linearise(self, start: Iterate) -> tuple[InnerProblem, ObservationStatistics]:
        trajectory, held, timing = start.trajectory, start.hyperparameters, self.timing
        grid, dynamics = trajectory.grid, held.dynamics(trajectory)
        data = self.term.linearise(trajectory, dynamics)
        information = float(data.mean_information().mean())
        statistics = ObservationStatistics.of(timing.chain, information, self.term.correlation)
        capped = statistics.capped(held.spectra, grid)
        data = data.weighted(capped.weight)
        about = Estimate(
            self.canvas,
            grid,
            timing,
            data.reference[:, :2],
            lambda: velocity_of(trajectory.at_frames(dynamics, timing), grid),
            held.model.carried_by_drift,
            float(data.mean_information().mean()),
            lambda: resolution(held.spectra, capped, self.canvas.pixels)[1],
            held.spectra.beyond(grid.k_max),
        )
        others = linearise_all(self.observations, about)
        return InnerProblem(data, timing, self.settings.prior, others), statistics


def _follows_user(model: Model, timing: Timing) -> bool:
    """Return whether a model of the user's own, which may be nearly exact, couples the states."""
    return isinstance(model, UserModel) and bool(timing.spans)
