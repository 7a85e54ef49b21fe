"""From the images of one window to its answer: which model fits them, and what that hands on."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchassim.dynamics.models import PersistenceModel
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.local_mean import positive_blur
from torchassim.fields.resize import resize
from torchassim.methods.base import UNKNOWN_STD
from torchassim.methods.settings import ADVECTION, flow_settings, image_settings
from torchassim.methods.variational.denoiser import (
    apply_denoiser,
    blend_with_denoiser,
    knows_only_plane_flows,
)
from torchassim.methods.variational.local.fit import LocalFit, LocalFlow, LocalSolver
from torchassim.methods.variational.local.transport import InPlace, at_frames
from torchassim.methods.variational.settings import HOMOGENEOUS, LOCAL
from torchassim.methods.variational.uncertainty.posterior import (
    change_within,
    deviation,
    error_bars,
)
from torchassim.methods.variational.weak.images import (
    ImageFit,
    ImageProblem,
    has_depth,
    shows_all_directions,
    suits_local,
)
from torchassim.methods.variational.weak.inner_loop import Hyperparameters
from torchassim.methods.variational.weak.nonconservative_tracer import refit_if_tracer_changes
from torchassim.methods.variational.weak.solver import Fit
from torchassim.observations.image import ImageTerm
from torchassim.observations.walls import NONE, Walls, walls_among
from torchassim.priors.adapters import form_of
from torchassim.priors.matern import Spectra

_TRUSTED_WEIGHT = 0.7
"""The least weight of a denoiser that shows a flow to be of the kind that it was trained on. A
heuristic."""
_NOISE_RATIOS = (0.6, 1.3)
"""Bounds on the measured noise of the data over the assumed, where it scales the error bars. They
are set on particle images with a known truth: sparse or blurred ones show too little noise."""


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
    def term(self) -> ImageTerm:
        return (self.local or self.homogeneous.solver).term

    def records(self) -> Tensor:
        fit, local = self.homogeneous, self.local
        if not self._evolves():
            return _local_records(local.flow, self.problem.canvas) if local else fit.records()
        fit = fit if local is None else replace(fit, trajectory=local.flow.trajectory)
        model = self.problem.settings.evolving_model
        return fit.records(replace(fit.analysis.hyperparameters, model=model))

    def error_bars(self) -> Tensor:
        """Return them as (record, 2, y, x). Frames that match only by chance tell nothing."""
        fit, term = self.homogeneous, self.term
        if self.local is None:
            data = fit.data.within(term.tracer(fit.analysis.trajectory.grid))
            bars = error_bars(fit, torch.cat([pairs.brightness for pairs in term.aligned]), data)
        else:
            bars = _local_error_bars(self.local, self.problem)
        return bars if term.shows_motion() else torch.full_like(bars, UNKNOWN_STD)

    def chosen(self, contrast: float) -> dict[str, Any]:
        """Return the settings of the last outer loop, under the names by which they can be set."""
        fit, local, used = self.homogeneous, self.local, self.homogeneous.analysis.hyperparameters
        spectra = used.spectra if local is None else _local_spectra(local, used)
        model = used.model if local is None else PersistenceModel()
        model = self.problem.settings.evolving_model if self._evolves() else model
        grid = fit.trajectory.grid if local is None else local.flow.grid
        chosen = flow_settings(self.problem.margin, grid, model, spectra, used.viscosity)
        chosen |= image_settings(self.term.noise_model, contrast) | {"covariance": HOMOGENEOUS}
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


def _local_records(flow: LocalFlow, canvas: Canvas) -> Tensor:
    """Return the kinematics at the frames, or at the middles of separate pairs."""
    velocity, grid = flow.velocity, flow.grid
    if flow.timing.staggered:
        velocity = at_frames(flow.model(), velocity, flow.timing)
    states = state_of(velocity, grid)
    if flow.priors[0].parts == 1:  # Interpolation along the paths must not add a divergence.
        states[:, 1] *= grid.k2 == 0
    return Trajectory(states, grid).kinematics(canvas)


def _local_error_bars(fit: LocalFit, problem: ImageProblem) -> Tensor:
    flow, canvas, timing = fit.flow, problem.canvas, problem.timing
    # Along the paths, a state learns from the others only what the same particles show again.
    sightings = timing.chain if flow.dynamics == ADVECTION else 1
    variance = fit.posterior(2, sightings, fit.term.tracer(flow.grid)).variance
    # About half of the posterior variance is noise of the data, whose size has been measured.
    variance *= (1 + min(max(fit.observed.noise_ratio(), _NOISE_RATIOS[0]), _NOISE_RATIOS[1])) / 2
    shape = variance.shape[2:]
    if timing.linked:
        variance = at_frames(InPlace(), variance, timing)
        if timing.spans:  # The end frames lie half a model error beyond the states.
            earlier, later = flow.model()(flow.velocity)
            errors = resize((later - earlier)[[0, -1]].square(), shape)
            variance[[0, -1]] += positive_blur(errors, 1.0) / 4
        else:
            pair = flow.trajectory.on(canvas.pixels.with_spacing(max(*flow.grid.spacing, 3.0)))
            change = change_within(pair, timing.intervals[0], problem.settings.evolving_model)
            variance = variance + resize(change, shape)
    return torch.stack([canvas.crop(deviation(part, canvas.pixels)) for part in variance])


def _local_spectra(fit: LocalFit, start: Hyperparameters) -> Spectra:
    """Return the spectra that the fit started from, with any divergence that it has added."""
    flow = fit.flow
    if start.diverges or flow.priors[0].parts == 1:
        return start.spectra
    states = flow.trajectory.states * (flow.grid.k2 > 0)
    states[:, 0] = 0
    square, seen = velocity_of(states, flow.grid).square().sum(1), fit.observed.pairs.seen
    rms = float((square * seen).sum().div(seen.sum().clamp_min(1e-9)).sqrt())
    return start.learnt._replace(divergent=replace(start.learnt.divergent, rms=rms))
