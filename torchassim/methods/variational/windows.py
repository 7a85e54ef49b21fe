"""Overlapping windows in time, faded into each other."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchassim.dynamics.models import candidate_models
from torchassim.fields.canvas import Canvas
from torchassim.flow import Flag, Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer, State, Steps, flow_at, with_checkpoints
from torchassim.methods.variational.point_analysis import interpolate_residuals, narrow_error_bars
from torchassim.methods.variational.progress import Report, reporter
from torchassim.methods.variational.settings import LoopSettings
from torchassim.observations.points import Points

_TRIAL_MARGIN, _TRIAL_SPACING = 32, 4.0
"""Pixels: the grid on which a model is checked, which is like those that the fits choose."""


def plan_windows(frames: int, window: int, overlap: int) -> list[range]:
    """Cover the frames with windows of nearly equal length, at most `window`."""
    count = max(1, math.ceil((frames - overlap) / (window - overlap)))
    starts = [index * (frames - overlap) // count for index in range(count + 1)]
    return [range(start, after + overlap) for start, after in pairwise(starts)]


def windows_of(frames: Frames, window: int, overlap: int) -> list[range]:
    """Return the windows of a sequence, or batches of separate pairs."""
    if not frames.paired:
        return plan_windows(len(frames), window, overlap)
    batches = plan_windows(len(frames) // 2, window // 2, overlap=0)
    return [range(2 * pairs.start, 2 * pairs.stop) for pairs in batches]


def cross_fade(earlier: Tensor, later: Tensor) -> Tensor:
    """Pass from one window's records (time, ...) to the next one's, along a raised cosine.

    A window counts least at its ends, which is where it is least accurate.
    """
    phase = math.pi * (torch.arange(len(later), device=later.device) + 0.5) / len(later)
    weight = ((1 - phase.cos()) / 2).reshape(-1, *[1] * (later.ndim - 1))
    return torch.lerp(earlier.to(later), later, weight)


class Solved(NamedTuple):
    values: Tensor
    """(record, ...)"""
    settings: dict[str, Any]


def in_windows(
    windows: Sequence[range],
    solve: Callable[[range], Solved],
    to_flow: Callable[[int, Tensor, dict[str, Any]], Flow],
    observer: Observer,
    generator: torch.Generator,
) -> Iterator[Flow]:
    """Yield `to_flow(first frame, values, settings)` for the records that each window finishes."""

    def finish(state: State, index: int) -> tuple[State, Flow]:
        window = windows[index]
        values, settings = solve(window)
        if (pending := state["pending"]) is not None:
            values[: len(pending)] = cross_fade(pending, values[: len(pending)])
        shared = window.stop - windows[index + 1].start if index + 1 < len(windows) else 0
        pending = values[-shared:].to("cpu", copy=True) if shared else None
        state |= {"next": index + 1, "pending": pending, "random": generator.get_state()}
        return dict(state), to_flow(window.start, values[: len(values) - shared], settings)

    def run(resumed: State | None) -> Steps:
        state = resumed or {"next": 0, "pending": None}
        return (finish(state, index) for index in range(state["next"], len(windows)))

    return with_checkpoints(run, observer, generator)


@dataclass(frozen=True)
class WindowResult:
    """The records of one window, per step between the frames used."""

    kinematics: Tensor
    """(record, 4, y, x): u, v, vorticity and divergence."""
    settings: dict[str, Any]
    std: Tensor | None = None
    """(record, 2, y, x)"""
    image: Tensor | None = None
    """(record, 1, y, x): the frames without their noise."""
    rejected: Tensor | None = None
    """(record, 1, y, x): 1 where a measured vector was left out."""

    def fields(self) -> dict[str, Tensor]:
        """Return those that it has, in the order in which a checkpoint stacks them."""
        names = "kinematics", "image", "rejected", "std"
        return {name: field for name in names if (field := getattr(self, name)) is not None}

    def with_points(self, points: Sequence[Points]) -> "WindowResult":
        """Return it with what the fit has left of these observations, which it has assimilated."""
        if not points:
            return self
        spacing, std = self.settings["grid_spacing"], self.std
        kinematics = interpolate_residuals(self.kinematics, points, spacing)
        std = None if std is None else narrow_error_bars(std, kinematics, points, spacing)
        return replace(self, kinematics=kinematics, std=std)

    def to_flow(self, frames: Frames, start: int) -> Flow:
        flow = flow_at(frames, start, self.kinematics, self.settings, self.std)
        if self.image is not None:
            flow = replace(flow, image=torch.where(frames.fluid, self.image[:, 0], torch.nan))
        if self.rejected is not None:
            left_out = (self.rejected[:, 0] > 0.5) & (flow.flag == Flag.SEEN)
            flow = replace(flow, flag=flow.flag.masked_fill(left_out, Flag.FILLED_IN))
        return flow


class WindowedMethod(LoopSettings, ABC):
    @abstractmethod
    def _fit(
        self, frames: Frames, points: tuple[Points, ...], report: Report, generator: torch.Generator
    ) -> WindowResult:
        """Fit the frames of one window, and the observations within it."""

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        """Check the model, and yield the flow that `_fit` finds in the frames of each window."""
        windows, channels = windows_of(frames, self.window, self.overlap), dict[str, int]()
        with torch.inference_mode(False):
            pixels = Canvas.around(frames.fluid.float(), _TRIAL_MARGIN).pixels
            model = candidate_models(self.dynamics)[-1]
            model.check(pixels.with_spacing(_TRIAL_SPACING), adjoint=True)

        def solve(window: range) -> Solved:
            part, share = frames.part(window.start, window.stop), len(frames) / len(windows)
            first, last = part.times[0], part.times[-1]
            label, before = f"frames {first:g} to {last:g}", share * windows.index(window)
            # The inner loop needs autograd, whatever mode the caller is in.
            with torch.inference_mode(False), torch.no_grad():
                points, report = Points.within(part), reporter(observer, label, before, share)
                result = self._fit(part, points, report, generator).with_points(points)
            fields = result.fields()
            channels.update({name: field.shape[1] for name, field in fields.items()})
            chosen = {"frames": [first, last], **result.settings}
            return Solved(torch.cat([*fields.values()], 1), chosen)

        def to_flow(start: int, values: Tensor, chosen: dict[str, Any]) -> Flow:
            fields = dict(zip(channels, values.split([*channels.values()], 1), strict=True))
            return WindowResult(settings=chosen, **fields).to_flow(frames, start)

        return in_windows(windows, solve, to_flow, observer, generator)
