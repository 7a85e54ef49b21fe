"""An observer for one part of a run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from torch import Tensor

from torchassim.methods.base import Observer, State


@dataclass(frozen=True)
class SubObserver(Observer):
    """Passes on what it hears of a part that begins at the frame `start` of the whole.

    The part resumes from `state`. Its checkpoints go to `keep`, to become a part of the whole's.
    """

    observer: Observer
    start: int = 0
    state: State | None = None
    keep: Callable[[State], None] = lambda _: None
    label: str = ""

    def progress(self, frames_done: float, activity: str) -> None:
        self.observer.progress(self.start + frames_done, self.label + activity)

    def iteration(
        self, scalars: Mapping[str, float], kinematics: Tensor, std: Tensor | None = None
    ) -> None:
        self.observer.iteration(scalars, kinematics, std)

    def checkpoint(self, state: State) -> None:
        self.keep(state)

    def resumed(self) -> State | None:
        return self.state
