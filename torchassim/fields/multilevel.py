"""The outer loop of an iterative fit, on one level and from coarse to fine."""

from collections.abc import Callable, Iterable
from typing import TypeVar

Start = TypeVar("Start")
State = TypeVar("State")
Step = Callable[[State, int], tuple[State, bool]]


def iterate(
    state: Start | State, step: Callable[[Start | State, int], tuple[State, bool]], loops: int
) -> State:
    """Call `step(state, loop)` until it says that it is done: once at least, `loops` at most."""
    loop = 0
    while True:
        state, done = step(state, loop)
        if done or (loop := loop + 1) >= loops:
            return state


def coarse_to_fine(
    state: State,
    scales: Iterable[int],
    enter: Callable[[State, int], tuple[State, Step[State]]],
    loops: int,
) -> State:
    """Iterate on each level of a pyramid. `enter(state, scale)` gives its start and its step."""
    for scale in scales:
        state = iterate(*enter(state, scale), loops)
    return state
