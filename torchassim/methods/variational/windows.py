"""Overlapping windows in time, faded into each other."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchassim.frames import Frames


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


def cross_fade(windows: Sequence[range], results: Iterable[Tensor]) -> Iterator[tuple[int, Tensor]]:
    """Yield (first frame, values) for the frames that each window's result (time, ...) finishes.

    Where two windows overlap, the weight passes from one to the other along a raised cosine. A
    window counts least at its ends, which is where it is least accurate.
    """
    pending = None
    for index, (window, values) in enumerate(zip(windows, results, strict=True)):
        if pending is not None and len(pending):
            shared = len(pending)
            phase = math.pi * (torch.arange(shared, device=values.device) + 0.5) / shared
            weight = ((1 - phase.cos()) / 2).reshape(-1, *[1] * (values.ndim - 1))
            values[:shared] = torch.lerp(pending, values[:shared], weight)
        finished = (
            windows[index + 1].start if index + 1 < len(windows) else window.stop
        ) - window.start
        pending = values[finished:].clone()
        yield window.start, values[:finished]
