"""Reading the next frames in a thread, while a GPU works on the last."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

FILES = threading.RLock()
"""Held for any use of a file beside that thread. The readers and HDF5 are not thread-safe."""

_Frame = TypeVar("_Frame")


class ReadAhead(Generic[_Frame]):
    """Reads frames by number. Once told their order, it prefetches those after the furthest."""

    def __init__(self, read: Callable[[int], _Frame]) -> None:
        self._read = read
        self._pool = ThreadPoolExecutor(1, "torchassim-reader")
        self.expect((), 0)

    def expect(self, order: Sequence[int], depth: int) -> None:
        self._order, self._depth = order, depth
        self._places = {index: place for place, index in enumerate(order)}
        self._pending: dict[int, Future[_Frame]] = {}
        self._furthest = -1

    def __call__(self, index: int) -> _Frame:
        """A frame's error is raised when that frame is asked for."""
        pending = self._pending.pop(index, None)
        frame = self._read_locked(index) if pending is None else pending.result()
        place = self._places.get(index, -1)
        if place > self._furthest or 0 <= place < self._furthest - 2 * self._depth:
            self._furthest = place
            self._pending = {
                later: self._pending.get(later) or self._pool.submit(self._read_locked, later)
                for later in self._order[place + 1 : place + 1 + self._depth]
            }
        return frame

    def _read_locked(self, index: int) -> _Frame:
        with FILES:
            return self._read(index)
