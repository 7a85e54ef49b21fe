"""The pairs of a sequence, each with a rough, dense displacement to linearise it about."""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer, State
from torchassim.methods.variational.settings import Settings
from torchassim.methods.variational.window_fit import WindowFit
from torchassim.methods.vortices.records import Interval, records
from torchassim.motion.particles.pair import Pair


class Follower(Protocol):
    """Takes the pairs of a sequence in order."""

    def take(self, pair: Pair) -> Interval | None:
        """Return what is known of a pair's interval, or None if nothing is."""

    def saved(self) -> State: ...

    def restore(self, state: State) -> None: ...


def follow(
    frames: Frames,
    follower: Follower,
    spacing: float | None,
    observer: Observer,
    generator: torch.Generator,
) -> Iterator[Flow]:
    """Yield the records. One needs the pairs on both sides, so a checkpoint lags by a pair."""
    resumed = observer.resumed()
    if resumed is not None:
        follower.restore(resumed["follower"])
        generator.set_state(resumed["random"])
    first = 0 if resumed is None else resumed["pair"]

    def intervals() -> Iterator[Interval | None]:
        for start in range(first, len(frames) - 1):
            times = frames.times[start : start + 2]
            observer.progress(start, "frames {:g} to {:g}".format(*times))
            state = {"pair": start, "follower": follower.saved(), "random": generator.get_state()}
            (duration,) = frames.intervals(start, start + 2)
            images = frames.load(start, start + 2)
            yield follower.take(Pair(images, duration, spacing, _rough_displacement))
            observer.checkpoint(state)

    return records(frames, intervals(), observer, None if resumed is None else first)


def _rough_displacement(images: Tensor) -> Tensor:
    """Return (1, 2, y, x) from the coarse stages of 4D-Var, which uneven light does not mislead."""
    with torch.inference_mode(False), torch.no_grad():
        fit = WindowFit(images.clone(), Settings(inner_loops=8), report=lambda _: None)
        return fit.canvas.crop(fit.start_coarse().velocity(fit.canvas.pixels))
