"""Overlapping windows in time, faded into each other."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer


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
    word: Callable[[int, Tensor, dict[str, Any]], Flow],
    observer: Observer,
    generator: torch.Generator,
) -> Iterator[Flow]:
    """Yield `word(first frame, values, settings)` for the records that each window finishes."""
    state = observer.resumed() or {"next": 0, "pending": None}
    if "random" in state:
        generator.set_state(state["random"])

    def finish(index: int) -> Flow:
        nonlocal state
        window = windows[index]
        values, settings = solve(window)
        if (pending := state["pending"]) is not None:
            values[: len(pending)] = cross_fade(pending, values[: len(pending)])
        shared = window.stop - windows[index + 1].start if index + 1 < len(windows) else 0
        state = {
            "next": index + 1,
            "pending": values[-shared:].to("cpu", copy=True) if shared else None,
            "random": generator.get_state(),
        }
        observer.checkpoint(state)
        return word(window.start, values[: len(values) - shared], settings)

    # Unlike a generator, this holds on to nothing of a window once its piece is taken.
    return map(finish, range(state["next"], len(windows)))
