"""What a driver needs to run a method on a part of the frames: a share, a segment or a tile."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from torchassim.flow import Flow
from torchassim.methods.base import Method, Observer, State, Traits


@dataclass
class SubObserver(Observer):
    """Passes on the progress of a part that begins at the frame `start` of the whole.

    Given the driver's `state`, the part resumes from its entry `key`, and each checkpoint is passed
    on as that entry. Otherwise the part resumes from `latest`, and its checkpoints only go there.
    """

    observer: Observer
    start: int = 0
    state: State | None = None
    key: str = ""
    label: str = ""
    latest: State | None = None

    def __post_init__(self) -> None:
        if self.state is not None:
            self.checkpoint(self.state[self.key])

    def progress(self, frames_done: float, activity: str) -> None:
        self.observer.progress(self.start + frames_done, self.label + activity)

    def iteration(
        self, scalars: Mapping[str, float], kinematics: Tensor, std: Tensor | None = None
    ) -> None:
        self.observer.iteration(scalars, kinematics, std)

    def checkpoint(self, state: State) -> None:
        self.latest = state
        if self.state is not None:
            self.observer.checkpoint(self.state | {self.key: state})

    def resumed(self) -> State | None:
        return self.latest


@dataclass(frozen=True, kw_only=True)
class _Wrapped(Traits):
    estimate: Callable[..., Iterator[Flow]]


def wrapped(method: Method, estimate: Callable[..., Iterator[Flow]]) -> Any:
    """Return a method with the traits of this one, and another `estimate`."""
    return _Wrapped(**asdict(Traits.of(method)), estimate=estimate)
