"""Papadakis and Mémin's weak-constraint 4D-Var, fitted to measured velocities."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchassim.dynamics.timing import Instants, Timing
from torchassim.errors import require
from torchassim.fields.kinematics import kinematics_of_velocity
from torchassim.flow import Flag, concatenate
from torchassim.frames import Frames
from torchassim.methods.base import Method, Observer, Traits
from torchassim.methods.settings import flow_settings
from torchassim.methods.two_frame import HornSchunck, Raft, StochasticLucasKanade
from torchassim.methods.variational.denoiser import apply_denoiser
from torchassim.methods.variational.progress import Report
from torchassim.methods.variational.settings import MotionSettings
from torchassim.methods.variational.uncertainty.posterior import error_bars
from torchassim.methods.variational.weak.vectors import VectorFit, VectorProblem
from torchassim.methods.variational.windows import WindowedMethod, WindowResult
from torchassim.methods.vortices.vortex_fit import VortexFit
from torchassim.observations.points import Points
from torchassim.observations.walls import NONE, Walls, walls_among
from torchassim.priors.matern import Spectra

ESTIMATORS: dict[str, Callable[[Any], Method]] = {
    "slk": lambda _: StochasticLucasKanade(window=3, window_ratio=0.5),  # Wider, in half the time.
    "horn_schunck": lambda _: HornSchunck(),
    "vortex_fit": lambda _: VortexFit(),
    "raft": Raft,
}
"""Each is made from `estimator_weights`."""
_FOR_IMAGES = 4.0
"""The grid spacing. A window of several pixels measures little that is finer."""


@dataclass(frozen=True, kw_only=True)
class FourDVarMotion(MotionSettings, WindowedMethod):
    """Cleans velocity fields and fills their holes. It needs no settings; all are optional."""

    takes_pairs: ClassVar[bool] = True
    takes_vectors: ClassVar[bool] = True
    bulk: ClassVar[int] = 4

    estimator: str | Method = "slk"
    """What measures the velocities if the input is images: one of `ESTIMATORS`, or a method."""
    estimator_weights: str | None = None
    """For `raft`: a file of torchvision's raft_large or raft_small. None fetches its own."""

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.estimator
        known = given in ESTIMATORS if isinstance(given, str) else hasattr(given, "estimate")
        require(known, "method.estimator", given, f"{', '.join(ESTIMATORS)} or a method")
        weights = self.estimator_weights
        usable = weights is None or (given == "raft" and isinstance(weights, str | os.PathLike))
        require(usable, "method.estimator_weights", weights, "a path, with method.estimator=raft")
        _ = self.measuring_method  # A bad file is refused before anything is written.

    @cached_property
    def measuring_method(self) -> Method:
        """The `estimator`, as a method."""
        given = self.estimator
        return ESTIMATORS[given](self.estimator_weights) if isinstance(given, str) else given

    def _fit(
        self, frames: Frames, points: tuple[Points, ...], report: Report, generator: torch.Generator
    ) -> WindowResult:
        settings, variance = self, None
        if frames.vectors is None:
            velocity, variance = self._measure(frames, generator)
            timing = Timing(frames.intervals(), linked=not frames.paired)
            settings = replace(self, time_scale=self.time_scale or 1.0)
            settings = replace(settings, grid_spacing=self.grid_spacing or _FOR_IMAGES)
        else:
            velocity, timing = frames.load_vectors(), Instants.apart(frames.intervals())
        problem = VectorProblem(velocity.clone(), variance, settings, timing, report, points)
        fit, scale = problem.fit()
        if not frames.fluid.all():
            outline = Walls.around(frames.fluid, self.walls or NONE)
            fit = fit.with_walls(outline if self.walls else fit.walls_shown(outline))
        fit, weighed = apply_denoiser(fit)
        std = error_bars(fit) / scale if self.error_bars else None
        kinematics, chosen = _records(fit) / scale, weighed | _chosen(fit, problem.margin, scale)
        rejected = (~fit.solver.term.used[:, None]).to(kinematics)
        if frames.vectors is None:  # The flags are then those of the images.
            rejected = torch.zeros_like(kinematics[:, :1])
        return WindowResult(kinematics, chosen, std, rejected=rejected)

    def _measure(self, frames: Frames, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """Return each pair's velocity per step, with NaN where it is unseen, and any variance."""
        method, firsts = self.measuring_method, range(0, len(frames) - 1, 1 + frames.paired)
        if Traits.of(method).takes_pairs:
            both = [n for first in firsts for n in (first, first + 1)]
            indices, times = [frames.indices[n] for n in both], [frames.times[n] for n in both]
            inputs = [replace(frames, indices=indices, times=times, paired=True)]
        else:
            inputs = [frames.sequence(first, first + 2) for first in firsts]
        pieces = [p for one in inputs for p in method.estimate(one, Observer(), generator)]
        flow = concatenate(pieces)

        def per_pair(fields: Tensor) -> Tensor:
            return fields.unflatten(0, (len(firsts), -1)).mean(1)

        velocity = flow.velocity.masked_fill((flow.flag != Flag.SEEN)[:, None], torch.nan)
        std = flow.velocity_std
        variance = None if std is None else per_pair(std.square().sum(1))
        return frames.step * per_pair(velocity), variance


def _records(fit: VectorFit) -> Tensor:
    detail = kinematics_of_velocity(fit.solver.term.detail(fit.trajectory))
    if fit.solver.timing.staggered:
        around = torch.cat([detail[:1], detail, detail[-1:]])
        detail = (around[:-1] + around[1:]) / 2
    return fit.records() + detail


def _chosen(fit: VectorFit, margin: int, scale: float) -> dict[str, Any]:
    used, term = fit.analysis.hyperparameters, fit.solver.term
    walls = walls_among(fit.solver.observations)
    spectra = Spectra(*(replace(part, rms=part.rms / scale) for part in used.spectra))
    return {
        **flow_settings(margin, fit.trajectory.grid, used.model, spectra, used.viscosity),
        "noise": term.noise.density**0.5 / scale,
        "blur": term.blur,
        "time_scale": scale if used.model.evolves else None,
        **({} if walls is None else {"walls": walls.kind}),
        "converged": fit.converged,
    }
