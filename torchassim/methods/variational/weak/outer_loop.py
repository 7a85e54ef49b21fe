"""The outer loop of incremental 4D-Var, whatever is observed: linearise, analyse, learn."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, Self

from torchassim.dynamics.base import Dynamics, Persistence
from torchassim.dynamics.timing import Timing
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.canvas import Canvas
from torchassim.fields.resize import resize
from torchassim.methods.variational.evidence import ObservationStatistics, complexity, resolution
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.settings import SolverSettings
from torchassim.methods.variational.weak.inner_loop import Analysis, Hyperparameters, analyse
from torchassim.methods.variational.weak.learning import learn_spectra
from torchassim.observations.brightness import NormalEquations
from torchassim.observations.walls import FINE_SPACING, Walls, WallTerm
from torchassim.priors.matern import Spectra, Spectrum, first_guess

LEARNING_SCALE = 4
"""Coarser images than this say too little about the spectra and the dynamics."""
_FIRST_RMS = (3.0, 0.5, 0.3, 0.05)
"""The spectra to start from, in the order of `Spectra`."""
_SELECTION_LOOPS = (1, 7)
_HANDOVER = 1.5
"""Another solver may take over once a loop moves the flow by under so many expected errors."""
COARSEST_SPACING = 12.0
_DIVERGENT_SHARE = 0.4
"""Divergent over rotational RMS: about 0.3 in a plane along a shear flow, and 0.5 if isotropic."""


class Term(Protocol):
    """What was observed in one window."""

    scale: int
    """Its level in a pyramid: 1 is full size."""
    correlation: float
    """Between the errors of successive observations."""

    def linearise(self, trajectory: Trajectory, dynamics: Dynamics) -> NormalEquations: ...

    def figures(self) -> dict[str, float]:
        """Return what is worth watching, as of the last linearisation."""


class OuterLoop:
    """Fits a trajectory to `term`, which a subclass sets, and calls `report` after every loop."""

    analysis: Analysis
    term: Term
    statistics: ObservationStatistics
    data: NormalEquations
    """What `analysis` was fitted to, with the weight that it had."""
    change: float
    """How far the last outer loop moved the flow where it is seen: RMS, in pixels per frame."""

    def __init__(
        self,
        canvas: Canvas,
        settings: SolverSettings,
        report: Callable[[Self], None],
        timing: Timing,
    ) -> None:
        self.canvas, self.settings, self.timing = canvas, settings, timing
        self.report: Callable[[Any], None] = report
        self.hyperparameters = Hyperparameters(
            Spectra(*map(first_guess, settings.spectra, _FIRST_RMS)),
            settings.models[0],
            diverges=settings.divergent.rms != 0,
        )
        self.trajectory = Trajectory.at_rest(len(timing.intervals), canvas.pixels.with_spacing(1e9))
        self.converged, self.loops = False, 0
        self.walls: Walls | None = None
        self._minimiser = LBFGS()
        self._sequential_rollout = True
        """As for `Control`. Weak data need it, and so does the poor model of divergence."""
        self._frame = canvas.embed(canvas.pixels.k2.new_ones(canvas.frame), margin=0)

    @property
    def terms(self) -> dict[str, float]:
        """The parts of the cost, as of the last loop."""
        return self.analysis.terms

    def _settle(self, first: int = 0, hands_over: Callable[[], bool] = lambda: False) -> None:
        """Loop until the flow stays put, on a grid that follows what the data can resolve.

        After each choice of the model, `hands_over` says whether another solver takes over.
        """
        for loop in range(first, first + self.settings.outer_loops):
            self._outer_loop(select_model=loop in _SELECTION_LOOPS)
            spacing, error = self._resolved()
            if loop >= _SELECTION_LOOPS[0] and self.change <= _HANDOVER * error and hands_over():
                break
            if self._follow(spacing, may_coarsen=loop == 2):
                continue
            tolerance = self.settings.tolerance
            earliest = 2 if tolerance < 1 else 1
            self.converged = loop >= earliest and self.change <= tolerance * error
            if self.converged:
                break

    def walls_shown(self, outline: Walls) -> Walls:
        """Return the walls that the data show along an outline, as seen from the present flow."""
        fine = self.trajectory.on(self.canvas.pixels.with_spacing(FINE_SPACING))
        data = self.term.linearise(fine, Persistence())
        return outline.judged(data, self.canvas, fine.grid)

    def take_walls(self, walls: Walls) -> None:
        """Go on from a finished fit, with these walls."""
        self.walls = walls
        if walls.held.any():
            self._settle(first=_SELECTION_LOOPS[0] + 1)

    def _wall_term(self, data: NormalEquations) -> WallTerm | None:
        if self.walls is None or self.term.scale > 1:
            return None
        information = float(data.mean_information().mean())
        return self.walls.term(self.canvas, self.trajectory.grid, information)

    def _resolved(self) -> tuple[float, float]:
        """Return the grid spacing that the last loop's data call for, and the expected error."""
        wavenumber, error = resolution(
            self.hyperparameters.spectra, self.statistics, self.canvas.pixels
        )
        return self.settings.coarsening * 2 * math.pi / 3 / wavenumber, error

    def _follow(self, spacing: float, may_coarsen: bool) -> bool:
        """Move the grid towards this spacing, and return whether it changed."""
        now = max(self.trajectory.grid.spacing)
        wanted = min(max(spacing, self._finest_spacing()), COARSEST_SPACING)
        worthwhile = wanted < now / 1.15 or (may_coarsen and wanted > 1.5 * now)
        if self.settings.grid_spacing is not None or not worthwhile:
            return False
        return self._regrid(max(wanted, now / 1.5))

    def look_closer(self, factor: float) -> None:
        """Loop once more on a finer grid, for waves that are too faint to serve a linear fit."""
        now = max(self.trajectory.grid.spacing)
        spacing = max(now / factor, self._finest_spacing())
        if self.settings.grid_spacing is None and spacing < now / 1.15 and self._regrid(spacing):
            self._outer_loop(select_model=False)

    def _finest_spacing(self) -> float:
        return self.settings.coarsening * self.hyperparameters.model.finest_spacing

    def _regrid(self, spacing: float) -> bool:
        grid = self.canvas.pixels.with_spacing(spacing)
        changed = grid != self.trajectory.grid
        if changed:
            self.trajectory, self._minimiser = self.trajectory.on(grid), LBFGS()
        return changed

    def _outer_loop(self, select_model: bool) -> None:
        start = self.trajectory
        data = self.term.linearise(start, self.hyperparameters.dynamics(start))
        information = float(data.mean_information().mean())
        self.statistics = ObservationStatistics.of(
            self.timing.chain, information, self.term.correlation
        )
        statistics = self.statistics.capped(self.hyperparameters.spectra, start.grid)
        self.data = data = data.weighted(statistics.weight)
        prior, steps = self.settings.prior, self.settings.inner_loops
        sequential_rollout = self._sequential_rollout or self.hyperparameters.diverges
        wall = self._wall_term(data)
        best = analyse(
            data,
            self.hyperparameters,
            prior,
            start,
            self._minimiser,
            steps,
            self.timing,
            sequential_rollout,
            wall,
        )
        if select_model:
            best = self._select_model(best, data, statistics, wall)
        moved = (best.trajectory.velocity() - data.reference[:, :2]).square().sum(1)
        self.change = math.sqrt((moved * data.seen).sum() / data.seen.sum().clamp_min(1))
        self.analysis, self.trajectory, self._minimiser = best, best.trajectory, best.minimiser
        self.hyperparameters = best.hyperparameters
        if self.term.scale <= LEARNING_SCALE:
            self._learn(data, statistics)
        self.loops += 1
        self.report(self)

    def _select_model(
        self,
        incumbent: Analysis,
        data: NormalEquations,
        statistics: ObservationStatistics,
        wall: WallTerm | None,
    ) -> Analysis:
        """Try the other dynamics, then the other view of divergence, and keep the likelier."""
        seen = float(data.seen.mean()) * len(data.seen) / self.timing.chain

        # Navier-Stokes is slower, so it must do better than tie.
        handicap = 1 + 0.1 * incumbent.terms["model_error"]

        def negative_log_evidence(analysis: Analysis) -> float:
            """Return minus the log evidence."""
            hyperparameters = analysis.hyperparameters
            occam = seen * complexity(hyperparameters.spectra, statistics, analysis.trajectory.grid)
            return sum(analysis.terms.values()) + occam + handicap * hyperparameters.model.evolves

        def try_candidate(candidate: Hyperparameters, steps: int) -> Analysis:
            prior, start = self.settings.prior, incumbent.trajectory
            # A flow that was fitted without the dynamics has far to go under them.
            sequential_rollout = (
                self._sequential_rollout or not incumbent.hyperparameters.model.evolves
            )
            tried = analyse(
                data, candidate, prior, start, LBFGS(), steps, self.timing, sequential_rollout, wall
            )
            return min(incumbent, tried, key=negative_log_evidence)

        steps = self.settings.inner_loops
        held = incumbent.hyperparameters
        for model in self.settings.models if self.timing.spans else ():
            if model.name != held.model.name:
                incumbent = try_candidate(replace(held, model=model), steps)
        if incumbent.hyperparameters.model.evolves and not held.model.evolves:
            # It may have won only by its further steps, so persistence gets as many.
            incumbent = try_candidate(held, steps)
        if self.settings.divergent.rms is None:
            held = incumbent.hyperparameters
            # Divergence that is really there shows within a few steps.
            steps = steps if held.diverges else math.ceil(steps / 3)
            incumbent = try_candidate(self._with_other_divergence(held), steps)
        return incumbent

    def _with_other_divergence(self, held: Hyperparameters) -> Hyperparameters:
        """Return the hyperparameters without divergence, or with as much as is plausible.

        The divergent spectra are not learnt while they are off. If they stayed far above the
        rotational ones, the evidence would reject a divergence that is really there.
        """
        if held.diverges:
            return replace(held, diverges=False)
        spectra = list(held.learnt)
        for part, given in ((1, self.settings.divergent), (3, self.settings.divergent_error)):
            usual = replace(spectra[part - 1], rms=_DIVERGENT_SHARE * spectra[part - 1].rms)
            if given == Spectrum() and 0 < usual.rms < spectra[part].rms:
                spectra[part] = usual
        return replace(held, diverges=True, learnt=Spectra(*spectra))

    def _learn(self, data: NormalEquations, statistics: ObservationStatistics) -> None:
        # Holes count with the frame: an obstacle's bound vortices are part of what the prior holds.
        frame = resize(self._frame, self.trajectory.grid.shape)
        seen = float(data.seen.mean() / frame.mean())
        learnt = learn_spectra(self.analysis, self.settings.spectra, statistics, frame, seen)
        self.hyperparameters = replace(self.hyperparameters, learnt=learnt)
        if self.hyperparameters.model.viscosity is None and self.timing.spans:
            viscosity = self.analysis.likeliest_viscosity(data.seen)
            self.hyperparameters = replace(self.hyperparameters, viscosity=viscosity)
