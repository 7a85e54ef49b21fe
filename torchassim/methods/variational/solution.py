"""From the images of one window to its answer: which model fits them, and what that hands on."""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchassim.dynamics.models import PersistenceModel
from torchassim.methods.settings import flow_settings, image_settings
from torchassim.methods.variational.fit_results import records_of
from torchassim.methods.variational.local.blending import (
    blend_with_denoiser,
    knows_only_plane_flows,
)
from torchassim.methods.variational.local.fit import LocalFit
from torchassim.methods.variational.local.results import (
    local_error_bars,
    local_records,
    local_spectra,
)
from torchassim.methods.variational.settings import HOMOGENEOUS, LOCAL
from torchassim.methods.variational.uncertainty.posterior import error_bars_of
from torchassim.methods.variational.weak.denoiser import apply_denoiser
from torchassim.methods.variational.weak.images import WindowFit
from torchassim.methods.variational.weak.nonconservative_tracer import refit_if_tracer_changes
from torchassim.observations.brightness import ImageNoiseModel
from torchassim.observations.walls import NONE, Walls
from torchassim.priors.adapters import form_of

_BORNE_OUT = 0.7
"""The least weight of a denoiser that shows a flow to be of the kind that it was trained on."""


@dataclass(frozen=True)
class Solution:
    homogeneous: WindowFit
    local: LocalFit | None
    """If there is one, it has the answer, and the homogeneous fit was only its start."""
    has_mask: bool
    weighed: dict[str, float] = field(default_factory=dict)
    """The weight that a denoiser got."""

    @property
    def noise_model(self) -> ImageNoiseModel:
        return (self.local or self.homogeneous).term.noise_model

    def records(self) -> Tensor:
        fit = self.homogeneous
        if self._evolves():
            hyperparameters = replace(
                fit.analysis.hyperparameters, model=fit.settings.evolving_model
            )
            return records_of(fit, (self.local or fit).trajectory, hyperparameters)
        return records_of(fit) if self.local is None else local_records(self.local)

    def error_bars(self) -> Tensor:
        return (
            error_bars_of(self.homogeneous) if self.local is None else local_error_bars(self.local)
        )

    def chosen(self, contrast: float) -> dict[str, Any]:
        """Return the settings of the last outer loop, under the names by which they can be set."""
        start, last = self.homogeneous, self.local or self.homogeneous
        hyperparameters = start.analysis.hyperparameters
        evolves = self._evolves() or (hyperparameters.model.evolves and self.local is None)
        spectra = (
            hyperparameters.spectra
            if self.local is None
            else local_spectra(self.local, hyperparameters)
        )
        model = start.settings.evolving_model if evolves else PersistenceModel()
        chosen = flow_settings(
            start.margin, last.trajectory.grid, model, spectra, hyperparameters.viscosity
        )
        chosen |= image_settings(self.noise_model, contrast)
        is_local = self.local is not None and not evolves
        if self.local is not None and is_local:
            chosen["dynamics"] = self.local.dynamics
        chosen["covariance"] = LOCAL if is_local else HOMOGENEOUS
        if self.has_mask:
            chosen["walls"] = NONE if last.walls is None else last.walls.kind
        return self.weighed | chosen | {"converged": last.converged}

    def _evolves(self) -> bool:
        """Return whether Navier-Stokes takes the flow from the middle of a lone pair to its frames.

        One pair cannot test the dynamics. But a plane flow with no obstacle, which a prior of such
        flows has explained, is likely to evolve as they do.
        """
        fit = self.homogeneous
        is_open = len(fit.trajectory) == 1 and fit.settings.dynamics is None
        diverges = (
            self.local.priors[0].parts == 2 if self.local else fit.analysis.hyperparameters.diverges
        )
        is_plane = not diverges and not fit.images.isnan().any()
        return is_open and is_plane and self.weighed.get("prior_weight", 0) >= _BORNE_OUT


def solve_window(fit: WindowFit, fluid: Tensor) -> Solution:
    """Run a fit that has not begun, and any that should follow it. A mask has no `fluid`."""
    settings, has_mask = fit.settings, not fluid.all()
    wanted, denoises = settings._local(), form_of(settings.prior) == "denoise"
    if has_mask and settings.walls is not None:
        fit.walls = Walls.around(fluid, settings.walls)
    # A denoiser corrects the finished homogeneous fit. Without one, that need only choose the
    # model, and a divergence that the half-size images show has done so already.
    is_start, given_walls = wanted is not False and not denoises, fit.walls
    ends_on_depth = is_start or (wanted is not False and knows_only_plane_flows(settings.prior))
    start = fit.start_coarse(may_hand_over=ends_on_depth)
    if not (ends_on_depth and fit.has_depth()):
        fit.refine(start, may_hand_over=is_start)
    is_local = fit.suits_local() if wanted is None else wanted
    if not is_local and has_mask and fit.walls is None:
        walls = fit.walls_shown(Walls.around(fluid))
        # Navier-Stokes on a periodic grid makes no vorticity at a wall, and so no boundary layer.
        is_local = wanted is None and bool(walls.held[1].any()) and fit.shows_all_directions()
        if not is_local:
            fit.take_walls(walls)
    local = LocalFit(fit, fluid, given_walls) if is_local else None
    if local is not None:
        local.settle()
    best = local or fit
    if refit := None if wanted else refit_if_tracer_changes(fit, best.trajectory, best.term):
        fit, local = refit, None
        if best.walls is not None:
            fit.take_walls(best.walls)
    weighed = apply_denoiser(fit) if local is None else blend_with_denoiser(local, fit)
    return Solution(fit, local, has_mask, weighed)
