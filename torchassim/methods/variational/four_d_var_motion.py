"""Papadakis and Mémin's weak-constraint 4D-Var, fitted to measured velocities."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchassim.dynamics.timing import Instants, Timing
from torchassim.errors import require
from torchassim.fields.kinematics import kinematics_of_velocity
from torchassim.flow import Flag, Flow, concatenate
from torchassim.frames import Frames
from torchassim.methods.base import Method, Observer, flow_at
from torchassim.methods.settings import flow_settings
from torchassim.methods.two_frame import HornSchunck, Raft, StochasticLucasKanade
from torchassim.methods.variational.fit_results import records_of, reporter
from torchassim.methods.variational.settings import MotionSettings
from torchassim.methods.variational.uncertainty.posterior import error_bars
from torchassim.methods.variational.weak.denoiser import apply_denoiser
from torchassim.methods.variational.weak.vectors import VectorFit, fit_vectors
from torchassim.methods.variational.windows import Solved, in_windows, windows_of
from torchassim.methods.vortices.vortex_fit import VortexFit
from torchassim.observations.walls import NONE, Walls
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
class FourDVarMotion(MotionSettings):
    """Cleans velocity fields and fills their holes. It needs no settings; all are optional."""

    takes_pairs: ClassVar[bool] = True
    takes_vectors: ClassVar[bool] = True
    bulk: ClassVar[int] = 4

    estimator: str | Method = "slk"
    """What measures the velocities if the input is images: one of `ESTIMATORS`, or a method."""
    estimator_weights: str | None = None
    """For `raft`: a file of torchvision's raft_large or raft_small. None fetches its own."""
    _estimator: Method = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.estimator
        known = given in ESTIMATORS if isinstance(given, str) else hasattr(given, "estimate")
        require(known, "method.estimator", given, f"{', '.join(ESTIMATORS)} or a method")
        weights = self.estimator_weights
        usable = weights is None or (given == "raft" and isinstance(weights, str | os.PathLike))
        require(usable, "method.estimator_weights", weights, "a path, with method.estimator=raft")
        # It is made here, so that a bad file is refused before anything is written.
        made = ESTIMATORS[given](weights) if isinstance(given, str) else given
        object.__setattr__(self, "_estimator", made)

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        windows = windows_of(frames, self.window, self.overlap)

        def solve(window: range) -> Solved:
            part, settings, variance = frames.part(window.start, window.stop), self, None
            if frames.vectors is None:
                velocity, variance = self._measure(part, generator)
                timing = Timing(part.intervals(), linked=not frames.paired)
                settings = replace(self, time_scale=self.time_scale or 1.0)
                settings = replace(settings, grid_spacing=self.grid_spacing or _FOR_IMAGES)
            else:
                velocity, timing = part.load_vectors(), Instants.apart(part.intervals())
            report = reporter(observer, frames, windows, window)
            # The inner loop needs autograd, whatever mode the caller is in.
            with torch.inference_mode(False), torch.no_grad():
                fit = fit_vectors(velocity.clone(), variance, settings, report, timing)
                if not frames.fluid.all():
                    outline = Walls.around(frames.fluid, self.walls or NONE)
                    fit.take_walls(outline if self.walls else fit.walls_shown(outline))
                found = apply_denoiser(fit) | _chosen_settings(fit)
                bars = [error_bars(fit) / fit.time_scale] if self.error_bars else []
                records = torch.cat([_records(fit), *bars], dim=1)
                return Solved(records, {"frames": [part.times[0], part.times[-1]], **found})

        def to_flow(start: int, records: Tensor, chosen: dict[str, Any]) -> Flow:
            std = records[:, 5:] if self.error_bars else None
            flow = flow_at(frames, start, records[:, :4], chosen, std)
            left_out = (records[:, 4] > 0.5) & (flow.flag == Flag.SEEN)
            return replace(flow, flag=flow.flag.masked_fill(left_out, Flag.FILLED_IN))

        return in_windows(windows, solve, to_flow, observer, generator)

    def _measure(self, frames: Frames, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """Return each pair's velocity per step, with NaN where it is unseen, and any variance."""
        method, firsts = self._estimator, range(0, len(frames) - 1, 1 + frames.paired)
        if getattr(method, "takes_pairs", False):
            both = [n for first in firsts for n in (first, first + 1)]
            indices, times = [frames.indices[n] for n in both], [frames.times[n] for n in both]
            inputs = [replace(frames, indices=indices, times=times, paired=True)]
        else:
            inputs = [frames.sequence(first, first + 2) for first in firsts]
        flow = concatenate(
            [p for one in inputs for p in method.estimate(one, Observer(), generator)]
        )

        def per_pair(fields: Tensor) -> Tensor:
            return fields.unflatten(0, (len(firsts), -1)).mean(1)

        velocity = flow.velocity.masked_fill((flow.flag != Flag.SEEN)[:, None], torch.nan)
        std = flow.velocity_std
        variance = None if std is None else per_pair(std.square().sum(1))
        return frames.step * per_pair(velocity), variance


def _records(fit: VectorFit) -> Tensor:
    """Return the kinematics, and as a fifth channel 1 where a measured vector was left out."""
    kinematics, detail = records_of(fit), kinematics_of_velocity(fit.detail())
    left_out = (~fit.term.used[:, None]).to(detail)
    if not isinstance(fit.timing, Instants):  # The flags are then those of the images.
        left_out = torch.zeros_like(kinematics[:, :1])
        if fit.timing.linked:
            around = torch.cat([detail[:1], detail, detail[-1:]])
            detail = (around[:-1] + around[1:]) / 2
    return torch.cat([(kinematics + detail) / fit.time_scale, left_out], dim=1)


def _chosen_settings(fit: VectorFit) -> dict[str, Any]:
    hyperparameters, scale = fit.analysis.hyperparameters, fit.time_scale
    model, viscosity = hyperparameters.model, hyperparameters.viscosity
    spectra = Spectra(*(replace(part, rms=part.rms / scale) for part in hyperparameters.spectra))
    return {
        **flow_settings(fit.margin, fit.trajectory.grid, model, spectra, viscosity),
        "noise": fit.term.noise.density**0.5 / scale,
        "blur": fit.term.blur,
        "time_scale": scale if model.evolves else None,
        **({} if fit.walls is None else {"walls": fit.walls.kind}),
        "converged": fit.converged,
    }
