"""What a fit of one window hands on: its progress, and its records."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchassim.dynamics.timing import Instants
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.canvas import Canvas
from torchassim.fields.kinematics import kinematics_of_state
from torchassim.frames import Frames
from torchassim.methods.base import Observer
from torchassim.methods.variational.weak.inner_loop import Hyperparameters
from torchassim.methods.variational.weak.outer_loop import OuterLoop, Term


class Progress(Protocol):
    """What a fit shows of itself after each outer loop."""

    canvas: Canvas
    loops: int
    change: float

    @property
    def term(self) -> Term: ...

    @property
    def trajectory(self) -> Trajectory: ...

    @property
    def terms(self) -> dict[str, float]: ...


def records_of(
    fit: OuterLoop,
    trajectory: Trajectory | None = None,
    hyperparameters: Hyperparameters | None = None,
) -> Tensor:
    """Return the kinematics at the frames, or at the middles of separate pairs.

    They are of the fit's own trajectory and dynamics, unless others are given.
    """
    trajectory, hyperparameters = (
        trajectory or fit.trajectory,
        hyperparameters or fit.analysis.hyperparameters,
    )
    states, grid, canvas = trajectory.states, trajectory.grid, fit.canvas
    if fit.timing.linked and not isinstance(fit.timing, Instants):
        states = trajectory.at_frames(hyperparameters.dynamics(trajectory), fit.timing)
    return torch.stack([canvas.crop(kinematics_of_state(s, grid, canvas.pixels)) for s in states])


def progress_of(
    observer: Observer, frames: Frames, windows: Sequence[range], window: range
) -> Callable[[float, str], None]:
    """Return what tells the observer that a share of this window is finished, and how."""
    share = len(frames) / len(windows)
    first, last = frames.times[window.start], frames.times[window.stop - 1]

    def tell(finished: float, activity: str) -> None:
        done = share * (windows.index(window) + finished)
        observer.progress(done, f"frames {first:g} to {last:g}, {activity}")

    return tell


def reporter(
    observer: Observer, frames: Frames, windows: Sequence[range], window: range
) -> Callable[[Progress], None]:
    """Return what tells the observer of each outer loop in this window."""
    tell = progress_of(observer, frames, windows, window)

    def report(fit: Progress) -> None:
        size = "full size" if fit.term.scale == 1 else f"1/{fit.term.scale} size"
        # The number of loops is not known ahead; 12 or so is usual.
        tell(fit.loops**3 / (fit.loops**3 + 12**3), f"{size}, change {fit.change:.3f} px")
        trajectory = fit.trajectory
        scalars = {
            **{f"cost/{name}": value for name, value in fit.terms.items()},
            "fit/change": fit.change,
            **{f"fit/{name}": value for name, value in fit.term.figures().items()},
            "fit/grid_spacing": max(trajectory.grid.spacing),
        }
        middle = trajectory.states[len(trajectory) // 2]
        kinematics = kinematics_of_state(middle, trajectory.grid, fit.canvas.pixels)
        observer.iteration(scalars, fit.canvas.crop(kinematics))

    return report
