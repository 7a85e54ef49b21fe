"""4D-Var on one window of frames: the outer loop, from coarse to fine."""

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.resize import resize
from torchassim.methods.image_term import ImageTerm
from torchassim.methods.timing import Timing, per_pair
from torchassim.methods.trajectory import Trajectory
from torchassim.methods.variational.analysis import Analysis, Hypothesis, analyse
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.learning import learn_spectra
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.statistics import Exposure, complexity, resolution
from torchassim.observations.alignment import count_pairs, pyramid_scales
from torchassim.observations.brightness import NormalEquations
from torchassim.observations.drift import large_drift
from torchassim.priors.spectra import Spectra
from torchassim.priors.spectrum import first_guess

_FIRST_RMS = (3.0, 0.5, 0.3, 0.05)
"""The spectra to start from, in the order of `Spectra`."""
_LEARNING_SCALE = 4
"""Coarser images than this say too little about the spectra and the dynamics."""
_COARSE_LOOPS, _COARSE_TOLERANCE = 4, 0.03
_LEAST_MARGIN = 32
_CELLS_PER_SCALE = 3
_CONTEST_LOOPS = (1, 7)
_TOLERANCE = 0.5
"""The loop ends when it moves the flow by less than this share of the expected error."""
_FINEST_SPACING = {True: 3.0, False: 2.0}
"""With Navier-Stokes, whose cost grows as the inverse cube of the spacing, and without."""
_COARSEST_SPACING = 12.0


class WindowFit:
    """Fits standardised images, and calls `report` after every outer loop.

    They are (time, y, x), evenly spaced unless `timing` is given, or pairs (pair, 2, y, x).
    `level` is as for `ImageTerm`, and counts at full size only.
    """

    analysis: Analysis
    term: ImageTerm
    exposure: Exposure
    data: NormalEquations
    """What `analysis` was fitted to, with the weight that it had."""
    change: float
    """How far the last outer loop moved the flow where it is seen: RMS, in pixels per frame."""

    def __init__(
        self,
        images: Tensor,
        settings: Settings,
        report: Callable[["WindowFit"], None],
        timing: Timing | None = None,
        level: float | None = None,
    ) -> None:
        self._level = level
        self.images, self.settings, self.report = images, settings, report
        pairs = count_pairs(images)
        self.timing = timing or Timing.even(pairs)
        # A periodic box has no net circulation, so the margin needs room to cancel the frame's.
        self.margin = settings.margin or max(_LEAST_MARGIN, min(images.shape[-2:]) // 10)
        self.canvas = Canvas.around(images, self.margin)
        self.hypothesis = Hypothesis(
            Spectra(*map(first_guess, settings.spectra, _FIRST_RMS)),
            navier_stokes=settings.dynamics == "navier_stokes",
            diverges=settings.divergent.rms != 0,
            viscosity=settings.viscosity or 0.0,
        )
        self.trajectory = Trajectory.at_rest(pairs, self.canvas.pixels.with_spacing(1e9))
        self.converged, self.loops = False, 0
        self._minimiser = LBFGS()
        self._frame = self.canvas.embed(images.new_ones(self.canvas.frame), margin=0)

    def start_coarse(self) -> Trajectory:
        """Come down the pyramid, to within a fraction of a pixel of the answer."""
        drift = large_drift(self.images)
        self.trajectory.states[..., :1, :1] = drift / per_pair(self.timing.intervals, drift)
        for scale in pyramid_scales(self.canvas)[:-1]:
            self.term = ImageTerm(self.images, self.canvas, scale, self.settings, self.timing)
            self._regrid(_CELLS_PER_SCALE * scale)
            for loop in range(_COARSE_LOOPS):
                self._outer_loop(contest=loop == 1 and scale <= _LEARNING_SCALE)
                if loop >= 1 and self.change < _COARSE_TOLERANCE * scale:
                    break
        return self.trajectory

    def refine(self, start: Trajectory) -> None:
        """Fit the full-size images, on a grid that follows what they can resolve."""
        self.term = ImageTerm(self.images, self.canvas, 1, self.settings, self.timing, self._level)
        self.trajectory = start
        spacing = min(max(start.grid.spacing), 2 * _CELLS_PER_SCALE)
        self._regrid(self.settings.grid_spacing or spacing)
        for loop in range(self.settings.outer_loops):
            self._outer_loop(contest=loop in _CONTEST_LOOPS)
            wavenumber, error = resolution(
                self.hypothesis.spectra, self.exposure, self.canvas.pixels
            )
            if self._follow(2 * math.pi / 3 / wavenumber, may_coarsen=loop == 2):
                continue
            self.converged = loop >= 2 and self.change <= _TOLERANCE * error
            if self.converged:
                break

    def _follow(self, spacing: float, may_coarsen: bool) -> bool:
        """Move the grid towards this spacing, and return whether it changed."""
        finest = _FINEST_SPACING[self.hypothesis.navier_stokes]
        now = max(self.trajectory.grid.spacing)
        wanted = min(max(spacing, finest), _COARSEST_SPACING)
        worthwhile = wanted < now / 1.15 or (may_coarsen and wanted > 1.5 * now)
        if self.settings.grid_spacing is not None or not worthwhile:
            return False
        return self._regrid(max(wanted, now / 1.5))

    def _regrid(self, spacing: float) -> bool:
        grid = self.canvas.pixels.with_spacing(spacing)
        changed = grid != self.trajectory.grid
        if changed:
            self.trajectory, self._minimiser = self.trajectory.on(grid), LBFGS()
        return changed

    def _outer_loop(self, contest: bool) -> None:
        start = self.trajectory
        data = self.term.linearise(start, self.hypothesis.dynamics(start))
        information = float(data.mean_information().mean())
        self.exposure = Exposure.of(self.timing.chain, information, self.term.correlation)
        exposure = self.exposure.capped(self.hypothesis.spectra, start.grid)
        self.data = data = data.weighted(exposure.weight)
        prior, steps = self.settings.prior, self.settings.inner_loops
        best = analyse(data, self.hypothesis, prior, start, self._minimiser, steps, self.timing)
        if contest:
            best = self._contest(best, data, exposure)
        moved = (best.trajectory.velocity() - data.reference[:, :2]).square().sum(1)
        self.change = math.sqrt((moved * data.seen).sum() / data.seen.sum().clamp_min(1))
        self.analysis, self.trajectory, self._minimiser = best, best.trajectory, best.minimiser
        self.hypothesis = best.hypothesis
        if self.term.scale <= _LEARNING_SCALE:
            self._learn(data, exposure)
        self.loops += 1
        self.report(self)

    def _contest(self, holder: Analysis, data: NormalEquations, exposure: Exposure) -> Analysis:
        """Try the other dynamics, then the other view of divergence, and keep the likelier."""
        seen = float(data.seen.mean()) * len(data.seen) / self.timing.chain

        # Navier-Stokes is slower, so it must do better than tie.
        handicap = 1 + 0.1 * holder.terms["model_error"]

        def surprise(analysis: Analysis) -> float:
            """Return minus the log evidence."""
            hypothesis = analysis.hypothesis
            occam = seen * complexity(hypothesis.spectra, exposure, analysis.trajectory.grid)
            return sum(analysis.terms.values()) + occam + handicap * hypothesis.navier_stokes

        def challenge(rival: Hypothesis, steps: int) -> Analysis:
            prior, start = self.settings.prior, holder.trajectory
            tried = analyse(data, rival, prior, start, LBFGS(), steps, self.timing)
            return min(holder, tried, key=surprise)

        steps = self.settings.inner_loops
        if self.settings.dynamics is None and self.timing.spans:
            held = holder.hypothesis
            holder = challenge(replace(held, navier_stokes=not held.navier_stokes), steps)
            if holder.hypothesis.navier_stokes and not held.navier_stokes:
                # It may have won only by its further steps, so persistence gets as many.
                holder = challenge(held, steps)
        if self.settings.divergent.rms is None:
            held = holder.hypothesis
            # Divergence that is really there shows within a few steps.
            steps = steps if held.diverges else math.ceil(steps / 3)
            holder = challenge(replace(held, diverges=not held.diverges), steps)
        return holder

    def _learn(self, data: NormalEquations, exposure: Exposure) -> None:
        # Holes count with the frame: an obstacle's bound vortices are part of what the prior holds.
        frame = resize(self._frame, self.trajectory.grid.shape)
        seen = float(data.seen.mean() / frame.mean())
        learnt = learn_spectra(self.analysis, self.settings.spectra, exposure, frame, seen)
        self.hypothesis = replace(self.hypothesis, learnt=learnt)
        if self.hypothesis.navier_stokes and self.settings.viscosity is None and self.timing.spans:
            viscosity = self.analysis.likeliest_viscosity(data.seen)
            self.hypothesis = replace(self.hypothesis, viscosity=viscosity)
