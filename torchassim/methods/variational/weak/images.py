"""4D-Var on one window of frames, from coarse to fine."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchassim.dynamics.timing import Timing, per_pair
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.canvas import Canvas
from torchassim.fields.resize import resize
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.weak.inner_loop import ISOTROPIC
from torchassim.methods.variational.weak.outer_loop import LEARNING_SCALE, OuterLoop
from torchassim.observations.alignment import count_pairs, halved_spectra, pyramid_scales
from torchassim.observations.global_shift import large_drift
from torchassim.observations.image import ImageTerm

_COARSE_LOOPS, _COARSE_TOLERANCE = 4, 0.06
_LEAST_MARGIN = 32
_CELLS_PER_SCALE = 3
_FEW_UNSEEN = 0.002
_PARTICLE_CELL, _PARTICLES = 6.0, 0.55
"""On cells of so many pixels, particles have an isotropy of 0.6 to 0.9, and clouds of up to 0.5."""


class WindowFit(OuterLoop):
    """Fits standardised images, and calls `report` after every outer loop.

    They are (time, y, x), evenly spaced unless `timing` is given, or pairs (pair, 2, y, x).
    `mean_brightness` is as for `ImageTerm`, and counts at full size only.
    """

    term: ImageTerm
    settings: Settings

    def __init__(
        self,
        images: Tensor,
        settings: Settings,
        report: Callable[["WindowFit"], None],
        timing: Timing | None = None,
        mean_brightness: float | None = None,
    ) -> None:
        self.images, self._mean_brightness = images, mean_brightness
        # A periodic box has no net circulation, so the margin needs room to cancel the frame's.
        self.margin = settings.margin or max(_LEAST_MARGIN, min(images.shape[-2:]) // 10)
        timing = timing or Timing.even(count_pairs(images))
        super().__init__(Canvas.around(images, self.margin), settings, report, timing)
        self.hyperparameters.model.check(self.canvas.pixels.with_spacing(6), adjoint=True)

    def start_coarse(self, may_hand_over: bool = False) -> Trajectory:
        """Come down the pyramid, to within a fraction of a pixel of the answer.

        With `may_hand_over`, the last level ends as soon as it shows that the flow `has_depth`.
        """
        drift, halved = large_drift(self.images), halved_spectra(self.images, self.canvas)
        self.trajectory.states[..., :1, :1] = drift / per_pair(self.timing.intervals, drift)
        self._sequential_rollout = False
        for scale in pyramid_scales(self.canvas)[:-1]:
            self.term = ImageTerm(
                self.images, self.canvas, scale, self.settings, self.timing, halved=halved
            )
            self._regrid(self.settings.coarsening * _CELLS_PER_SCALE * scale)
            for loop in range(_COARSE_LOOPS):
                # Once plane Navier-Stokes has won, only the full-size images can say more.
                won = self.hyperparameters.plane
                self._outer_loop(select_model=loop == 1 and scale <= LEARNING_SCALE and not won)
                # Along a dye's contours, only many loops find the flow, and they are cheapest here.
                easy = won and self.shows_all_directions()
                enough = _COARSE_TOLERANCE * self.settings.tolerance * scale * (1 + easy)
                if loop >= 1 - easy and self.change < enough:
                    break
                if may_hand_over and scale == 2 and loop >= 1 and self.has_depth():
                    break
        return self.trajectory

    def full_size_term(self) -> ImageTerm:
        """Return the term of the full-size images, which is made when it is first wanted."""
        if not self.loops or self.term.scale > 1:
            return ImageTerm(
                self.images, self.canvas, 1, self.settings, self.timing, self._mean_brightness
            )
        return self.term

    def suits_local(self) -> bool:
        """Return whether local covariances are likely to serve better than this fit's spectra.

        A plane flow keeps Navier-Stokes, which knows far more of it. Dye and clouds keep their
        spectra, since their images are too weak to show where the flow is rough.
        """
        return not self.hyperparameters.plane and self._shows_particles()

    def has_depth(self) -> bool:
        """Return whether this is a plane through a three-dimensional flow, seen as particles."""
        is_carried = self.hyperparameters.model.evolves or not self.timing.spans
        return (
            self.loops > 0
            and self.hyperparameters.diverges
            and is_carried
            and self._shows_particles()
        )

    def _shows_particles(self) -> bool:
        cells = self.canvas.pixels.with_spacing(_PARTICLE_CELL).shape
        return (
            replace(self.data, curvature=resize(self.data.curvature, cells)).isotropy()
            >= _PARTICLES
        )

    def shows_all_directions(self) -> bool:
        return self.data.isotropy() >= ISOTROPIC

    def refine(self, start: Trajectory, may_hand_over: bool = False) -> None:
        """Fit the full-size images, on a grid that follows what they can resolve.

        With `may_hand_over`, stop as soon as they show that the flow `suits_local`.
        """
        hasty = may_hand_over and self.loops > 0 and self.suits_local()
        self.term = ImageTerm(
            self.images, self.canvas, 1, self.settings, self.timing, self._mean_brightness
        )
        self.trajectory = start
        spacing = min(max(start.grid.spacing), 2 * _CELLS_PER_SCALE)
        strong = self._is_strong(spacing)
        if strong:  # The half-size images have done the work of a first loop.
            spacing = max(spacing / 1.5, self._finest_spacing())
        self._sequential_rollout = not strong
        self._regrid(self.settings.grid_spacing or spacing)
        self._settle(int(strong or hasty), lambda: may_hand_over and self.suits_local())

    def _is_strong(self, spacing: float) -> bool:
        """Return whether even the half-size images show a plane flow finer than this grid.

        In a gap, only the model carries the flow, however strong the images are around it.
        """
        if not (self.loops and self.hyperparameters.plane):
            return False
        whole = bool(self.images.isnan().float().mean() < _FEW_UNSEEN)
        return whole and self._resolved()[0] < spacing
