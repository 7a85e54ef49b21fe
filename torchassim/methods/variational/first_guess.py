"""4D-Var on one pair of frames, from which the sequential methods start."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchassim.dynamics.timing import Timing
from torchassim.dynamics.trajectory import Trajectory
from torchassim.methods.settings import ModelSettings
from torchassim.methods.variational.denoiser import apply_denoiser
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.weak.images import ImageProblem
from torchassim.methods.variational.weak.nonconservative_tracer import CLOSE_LOOPS
from torchassim.priors.matern import Spectra

_ROUGH_INNER_LOOPS = 8
"""L-BFGS steps for each linearisation, as in `FourDVarFast`."""


@dataclass(frozen=True)
class PairFit:
    """The flow at the middle of two frames, and what was learnt with it."""

    problem: ImageProblem
    trajectory: Trajectory
    """Its one state, as a denoiser has corrected it if the prior is one."""
    spectra: Spectra
    spacing: float
    """The width of the cells that the pair resolves, in pixels."""
    shows_motion: bool
    """Whether the aligned frames have more in common than noise would."""
    misfit: float
    """The mean squared grey level that the fit leaves, before any denoiser."""
    weighed: dict[str, float]
    """The weight that a denoiser got, under its name in the recorded settings."""


def fit_pair(
    images: Tensor, interval: float, settings: ModelSettings, near: Trajectory | None = None
) -> PairFit:
    """Fit the flow and its spectra to two standardised frames (2, y, x), as `FourDVar` does.

    It starts from rest, unless the answer is known to be `near` some state.
    """
    problem = pair_problem(images, interval, settings, near is not None)
    fit = problem.fit(problem.fit_coarse() if near is None else problem.start(near))
    spacing, misfit = fit.spacing, fit.solver.term.misfit(fit.trajectory, 0)
    shows_motion = fit.solver.term.shows_motion()
    fit, weighed = apply_denoiser(fit) if shows_motion else (fit, {})
    spectra = fit.hyperparameters.spectra
    return PairFit(problem, fit.trajectory, spectra, spacing, shows_motion, misfit, weighed)


def rough_displacement(images: Tensor) -> Tensor:
    """Return (1, 2, y, x) from the coarse levels of 4D-Var, which uneven light does not mislead."""
    with torch.inference_mode(False), torch.no_grad():
        settings = Settings(inner_loops=_ROUGH_INNER_LOOPS)
        problem = ImageProblem(images.clone(), settings, Timing.even(1))
        return problem.canvas.crop(problem.fit_coarse().trajectory.velocity(problem.canvas.pixels))


def pair_problem(
    images: Tensor, interval: float, settings: ModelSettings, is_near: bool
) -> ImageProblem:
    shared = {field.name: getattr(settings, field.name) for field in fields(ModelSettings)}
    given = Settings(**shared, outer_loops=CLOSE_LOOPS if is_near else Settings.outer_loops)
    return ImageProblem(images, given, Timing((interval,)))
