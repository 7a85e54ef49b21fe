"""From the images of one window to its answer: which model fits them, and what that hands on."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchassim.dynamics.models import PersistenceModel
from torchassim.methods.settings import flow_settings, image_settings
from torchassim.methods.variational.local.blending import (
    blend_with_denoiser,
    knows_only_plane_flows,
)
from torchassim.methods.variational.local.fit import LocalFit, LocalSolver
from torchassim.methods.variational.local.results import (
    local_error_bars,
    local_records,
    local_spectra,
)
from torchassim.methods.variational.settings import HOMOGENEOUS, LOCAL
from torchassim.methods.variational.uncertainty.posterior import error_bars_of
from torchassim.methods.variational.weak.denoiser import apply_denoiser
from torchassim.methods.variational.weak.images import (
    ImageFit,
    ImageProblem,
    has_depth,
    shows_all_directions,
    suits_local,
)
from torchassim.methods.variational.weak.nonconservative_tracer import refit_if_tracer_changes
from torchassim.methods.variational.weak.solver import Fit
from torchassim.observations.brightness import ImageNoiseModel
from torchassim.observations.walls import NONE, Walls, walls_among
from torchassim.priors.adapters import form_of

_TRUSTED_WEIGHT = 0.7
"""The least weight of a denoiser that shows a flow to be of the kind that it was trained on. A
heuristic."""


@dataclass(frozen=True)
class Solution:
    problem: ImageProblem
    homogeneous: ImageFit
    local: LocalFit | None
    """If there is one, it has the answer, and the homogeneous fit was only its start."""
    has_mask: bool
    weighed: dict[str, float]
    """The weight that a denoiser got."""

    @property
    def noise_model(self) -> ImageNoiseModel:
        return (self.local or self.homogeneous.solver).term.noise_model

    def records(self) -> Tensor:
        fit, local = self.homogeneous, self.local
        if not self._evolves():
            return local_records(local.flow, self.problem.canvas) if local else fit.records()
        fit = fit if local is None else replace(fit, trajectory=local.flow.trajectory)
        model = self.problem.settings.evolving_model
        return fit.records(replace(fit.analysis.hyperparameters, model=model))

    def error_bars(self) -> Tensor:
        if self.local is None:
            return error_bars_of(self.homogeneous)
        return local_error_bars(self.local, self.problem)

    def chosen(self, contrast: float) -> dict[str, Any]:
        """Return the settings of the last outer loop, under the names by which they can be set."""
        fit, local, used = self.homogeneous, self.local, self.homogeneous.analysis.hyperparameters
        spectra = used.spectra if local is None else local_spectra(local, used)
        model = used.model if local is None else PersistenceModel()
        model = self.problem.settings.evolving_model if self._evolves() else model
        grid = fit.trajectory.grid if local is None else local.flow.grid
        chosen = flow_settings(self.problem.margin, grid, model, spectra, used.viscosity)
        chosen |= image_settings(self.noise_model, contrast) | {"covariance": HOMOGENEOUS}
        if local is not None and not model.evolves:
            chosen |= {"dynamics": local.flow.dynamics, "covariance": LOCAL}
        if self.has_mask:
            walls = walls_among((local or fit.solver).observations)
            chosen["walls"] = NONE if walls is None else walls.kind
        return self.weighed | chosen | {"converged": (local or fit).converged}

    def _evolves(self) -> bool:
        """Return whether Navier-Stokes takes the flow from the middle of a lone pair to its frames.

        One pair cannot test the dynamics. But a plane flow with no obstacle, which a prior of such
        flows has explained, is likely to evolve as they do.
        """
        fit, local = self.homogeneous, self.local
        is_open = len(fit.trajectory) == 1 and fit.solver.settings.dynamics is None
        held = fit.analysis.hyperparameters
        diverges = local.flow.priors[0].parts == 2 if local else held.diverges
        is_plane = not diverges and not self.problem.images.isnan().any()
        return is_open and is_plane and self.weighed.get("prior_weight", 0) >= _TRUSTED_WEIGHT


def solve_window(problem: ImageProblem, fluid: Tensor) -> Solution:
    """Run the homogeneous fit, and any that should follow it. A mask has no `fluid`."""
    settings, has_mask, walled = problem.settings, not fluid.all(), problem
    if has_mask and settings.walls is not None:
        given = Walls.around(fluid, settings.walls)
        walled = replace(problem, observations=(given, *problem.observations))
    wanted, fit = settings.wants_local(), _homogeneous_fit(walled)
    is_local = suits_local(fit) if wanted is None else wanted
    if not is_local and has_mask and settings.walls is None:
        shown = fit.walls_shown(Walls.around(fluid))
        # Navier-Stokes on a periodic grid makes no vorticity at a wall, and so no boundary layer.
        is_local = wanted is None and bool(shown.held[1].any()) and shows_all_directions(fit)
        fit = fit if is_local else fit.with_walls(shown)
    local = LocalSolver(walled, fluid).fit(fit) if is_local else None
    best, last = (local.flow if local else fit).trajectory, local or fit.solver
    if refit := None if wanted else refit_if_tracer_changes(problem, fit, best, last.term):
        walls = walls_among(last.observations)
        fit, local = refit if walls is None else refit.with_walls(walls), None
    if local is None:
        fit, weighed = apply_denoiser(fit)
    else:
        local, fit, weighed = blend_with_denoiser(local, fit)
    return Solution(problem, fit, local, has_mask, weighed)


def _homogeneous_fit(problem: ImageProblem) -> ImageFit:
    """Return it, or as much of it as a local fit needs for its start.

    A denoiser corrects the finished homogeneous fit. Without one, that need only select the model,
    and a divergence that the half-size images show has done so already.
    """
    prior, may_be_local = problem.settings.prior, problem.settings.wants_local() is not False
    is_start = may_be_local and form_of(prior) != "denoise"
    ends_on_depth = is_start or (may_be_local and knows_only_plane_flows(prior))
    coarse = problem.fit_coarse(may_hand_over=ends_on_depth)
    if ends_on_depth and isinstance(coarse, Fit) and has_depth(coarse):
        return coarse
    return problem.fit(coarse, may_hand_over=is_start)
