"""The pairs of a sequence, each with a rough, dense displacement to linearise it about."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchassim.frames import Frames
from torchassim.methods.base import Observer
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.window_fit import WindowFit
from torchassim.motion.particles.pair import Pair


def pairs_of(frames: Frames, spacing: float | None, observer: Observer) -> Iterator[Pair]:
    for start in range(len(frames) - 1):
        observer.progress(start, f"frames {frames.times[start]:g} to {frames.times[start + 1]:g}")
        (duration,) = frames.intervals(start, start + 2)
        yield Pair(frames.load(start, start + 2), duration, spacing, _rough_displacement)


def _rough_displacement(images: Tensor) -> Tensor:
    """Return (1, 2, y, x) from the coarse stages of 4D-Var, which uneven light does not mislead."""
    with torch.inference_mode(False), torch.no_grad():
        fit = WindowFit(images.clone(), Settings(inner_loops=8), report=lambda _: None)
        return fit.canvas.crop(fit.start_coarse().velocity(fit.canvas.pixels))
