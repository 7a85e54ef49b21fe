"""4D-Var on one window of frames, from coarse to fine."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

from torch import Tensor

from torchassim.dynamics.timing import Timing, per_pair
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.canvas import Canvas
from torchassim.fields.multilevel import Step, coarse_to_fine
from torchassim.fields.resize import resize
from torchassim.methods.variational.progress import Report, ignore
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.weak.inner_loop import ISOTROPIC
from torchassim.methods.variational.weak.solver import (
    LEARNING_SCALE,
    Fit,
    IncrementalSolver,
    Iterate,
)
from torchassim.motion.large_drift import large_drift
from torchassim.observations.alignment import halved_spectra, pyramid_scales
from torchassim.observations.base import Observation
from torchassim.observations.image import ImageTerm
from torchassim.observations.tracer import shows_particles

# All of these constants are set by hand on the benchmark sequences.
_COARSE_LOOPS, _COARSE_TOLERANCE = 4, 0.06
"""The most outer loops on a coarse level, and the change that ends them, in its cells per step."""
_LEAST_MARGIN = 32
"""Pixels."""
_CELLS_PER_SCALE = 3
"""The width of the flow's cells on a coarse level, in those of the images."""
_FEW_UNSEEN = 0.002
"""The share of the pixels under which the images count as having no gap."""
_PARTICLE_CELL, _PARTICLES = 6.0, 0.55
"""On cells of so many pixels, particles have an isotropy of 0.6 to 0.9, and clouds of up to 0.5."""

ImageFit = Fit[ImageTerm]


@dataclass(frozen=True)
class ImageProblem:
    """Standardised images (time, y, x) or (pair, 2, y, x), and all that their fit is given."""

    images: Tensor
    settings: Settings
    timing: Timing
    report: Report = ignore
    observations: tuple[Observation, ...] = ()
    mean_brightness: float | None = None
    """As for `ImageTerm`. Both this and the `observations` count at full size only."""

    @property
    def margin(self) -> int:
        """A periodic box has no net circulation, so the margin needs room to cancel the frame's."""
        return self.settings.margin or max(_LEAST_MARGIN, min(self.images.shape[-2:]) // 10)

    @cached_property
    def canvas(self) -> Canvas:
        return Canvas.around(self.images, self.margin)

    def solver(self, scale: int = 1, halved: Tensor | None = None) -> IncrementalSolver[ImageTerm]:
        """Return the solver for one level of the pyramid."""
        canvas, given, timing = self.canvas, self.settings, self.timing
        others, brightness = (self.observations, self.mean_brightness) if scale == 1 else ((), None)
        term = ImageTerm(self.images, canvas, scale, given, timing, brightness, halved)
        return IncrementalSolver(term, others, given.models, canvas, timing, given, self.report)

    def start(self, trajectory: Trajectory | None = None, loops: int = 0) -> Iterate:
        """Return the first iterate, which is at rest unless a trajectory is given."""
        rest = Iterate.at_rest(self.canvas, self.timing, self.settings, self.settings.models[0])
        return replace(rest, trajectory=trajectory or rest.trajectory, loops=loops)

    def fit_coarse(self, may_hand_over: bool = False) -> Iterate:
        """Come down the pyramid, to within a fraction of a pixel of the answer.

        With `may_hand_over`, the last level ends as soon as it shows that the flow `has_depth`.
        """
        drift, halved = large_drift(self.images), halved_spectra(self.images, self.canvas)
        state = replace(self.start(), sequential_rollout=False)
        state.trajectory.states[..., :1, :1] = drift / per_pair(self.timing.intervals, drift)

        def enter(state: Iterate, scale: int) -> tuple[Iterate, Step[Iterate]]:
            solver = self.solver(scale, halved)
            state = solver.regridded(state, self.settings.coarsening * _CELLS_PER_SCALE * scale)
            return state, partial(_coarse_step, solver, may_hand_over)

        return coarse_to_fine(state, pyramid_scales(self.canvas)[:-1], enter, _COARSE_LOOPS)

    def fit(self, start: Iterate, may_hand_over: bool = False) -> ImageFit:
        """Fit the full-size images, on a grid that follows what they can resolve.

        With `may_hand_over`, stop as soon as they show that the flow `suits_local`.
        """
        solver, spacing = self.solver(), min(start.spacing, 2 * _CELLS_PER_SCALE)
        strong = self._is_strong(start, spacing)
        if strong:  # The half-size images have done the work of a first loop.
            spacing = max(spacing / 1.5, solver.finest_spacing(start))

        def hands_over(state: Iterate) -> bool:
            return may_hand_over and suits_local(state)

        state = solver.regridded(start, self.settings.grid_spacing or spacing)
        state = replace(state, sequential_rollout=not strong)
        # A fit that only starts a local one skips its first loop. On the half-size images, noise is
        # as isotropic as particles are, so a full-size frame has to show particles too.
        ends_in_local_fit = hands_over(start) and shows_particles(self.images.flatten(0, -3)[0])
        return solver.converge(state, int(strong or ends_in_local_fit), hands_over)

    def _is_strong(self, start: Iterate, spacing: float) -> bool:
        """Return whether even the half-size images show a plane flow finer than this grid.

        In a gap, only the model carries the flow, however strong the images are around it.
        """
        if not (isinstance(start, Fit) and start.hyperparameters.plane):
            return False
        whole = bool(self.images.isnan().float().mean() < _FEW_UNSEEN)
        return whole and start.resolution()[0] < spacing


def _coarse_step(
    solver: IncrementalSolver[ImageTerm], may_hand_over: bool, state: Iterate, loop: int
) -> tuple[ImageFit, bool]:
    # Once a plane flow has been selected, only the full-size images can say more.
    scale, plane = solver.term.scale, state.hyperparameters.plane
    fit = solver.step(state, selects=loop == 1 and scale <= LEARNING_SCALE and not plane)
    # Along a dye's contours, only many loops find the flow, and they are cheapest here.
    easy = plane and shows_all_directions(fit)
    enough = _COARSE_TOLERANCE * solver.settings.tolerance * scale * (1 + easy)
    converged = loop >= 1 - easy and fit.change < enough
    return fit, converged or (may_hand_over and scale == 2 and loop >= 1 and has_depth(fit))


def suits_local(state: Iterate) -> bool:
    """Return whether local covariances are likely to serve better than this fit's spectra.

    A plane flow keeps Navier-Stokes, which knows far more of it. Dye and clouds keep their
    spectra, since their images are too weak to show where the flow is rough.
    """
    return (
        isinstance(state, Fit) and not state.hyperparameters.plane and _shows_both_components(state)
    )


def has_depth(fit: ImageFit) -> bool:
    """Return whether this is a plane through a three-dimensional flow, seen as particles."""
    is_carried = fit.hyperparameters.model.evolves or not fit.solver.timing.spans
    return fit.hyperparameters.diverges and is_carried and _shows_both_components(fit)


def shows_all_directions(fit: ImageFit) -> bool:
    return fit.data.isotropy() >= ISOTROPIC


def _shows_both_components(fit: ImageFit) -> bool:
    """Return whether the images show both components even in small cells, as particles do."""
    cells = fit.solver.canvas.pixels.with_spacing(_PARTICLE_CELL).shape
    return replace(fit.data, curvature=resize(fit.data.curvature, cells)).isotropy() >= _PARTICLES
