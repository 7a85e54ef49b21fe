"""What a solver reports after each outer loop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.box import Box
from torchassim.fields.canvas import Canvas
from torchassim.methods.base import Observer

_USUAL_LOOPS = 12
"""Outer loops after which a window counts as half done. A heuristic."""


@dataclass(frozen=True)
class Progress:
    trajectory: Trajectory
    domain: Canvas | Box
    scale: int
    """The level of the pyramid, in pixels per cell."""
    finished: float
    """A guess at the share of the window's work that is done."""
    change: float
    terms: Mapping[str, float]
    figures: Mapping[str, float]


Report = Callable[[Progress], None]


def ignore(progress: Progress) -> None:
    """Report to nobody."""


def share_after(loops: int) -> float:
    """Return the share of the work that so many outer loops are likely to have done."""
    return loops**3 / (loops**3 + _USUAL_LOOPS**3)


def reporter(observer: Observer, label: str, before: float, share: float) -> Report:
    """Return the report for a window that is worth `share` frames, after `before` are done."""

    def report(now: Progress) -> None:
        size = "full size" if now.scale == 1 else f"1/{now.scale} size"
        activity = f"{label}, {size}, change {now.change:.3f} px"
        observer.progress(before + share * now.finished, activity)
        spacing, middle = max(now.trajectory.grid.spacing), len(now.trajectory) // 2
        figures = {"change": now.change, **now.figures, "grid_spacing": spacing}
        scalars = {f"cost/{name}": value for name, value in now.terms.items()}
        scalars |= {f"fit/{name}": value for name, value in figures.items()}
        observer.iteration(scalars, now.trajectory[middle : middle + 1].kinematics(now.domain)[0])

    return report
