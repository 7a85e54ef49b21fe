"""Ctrl-C, SIGTERM and pre-emption: each unwinds the run, but not in the middle of a write."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any


class Terminated(KeyboardInterrupt):
    """SIGTERM has come."""


_USUAL: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_PREEMPTION = [signal.SIGUSR2] if hasattr(signal, "SIGUSR2") else []
"""Upon this signal, submitit queues the job again and raises SystemExit."""
_asked: list[BaseException] = []


@contextmanager
def stoppable() -> Iterator[None]:
    """Let both signals unwind the block. Leave alone another handler, such as a scheduler's."""

    def stop(number: int, _: object) -> None:
        if number == signal.SIGTERM:  # A launcher may send it to a group, and again.
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise Terminated if number == signal.SIGTERM else KeyboardInterrupt

    taken = [number for number, usual in _USUAL.items() if signal.getsignal(number) is usual]
    with _remembered(dict.fromkeys(taken, stop)):
        yield


def preemptible() -> AbstractContextManager[None]:
    """Let a scheduler's handler end the block, even where a library swallows its exception."""
    handlers: dict[int, Any] = {number: signal.getsignal(number) for number in _PREEMPTION}
    return _remembered({number: each for number, each in handlers.items() if callable(each)})


@contextmanager
def _remembered(handlers: dict[int, Any]) -> Iterator[None]:
    """Install these handlers, and keep what they raise for `stop_if_asked`."""

    def handle(number: int, frame: object) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as stop:
            _asked.append(stop)
            raise

    try:
        with _handled(handlers, handle):
            yield
    finally:
        if handlers:
            _asked.clear()


@contextmanager
def _handled(numbers: Iterable[int], handler: Any) -> Iterator[None]:
    """Handle these signals so within the block. Only the main thread is ever interrupted."""
    if threading.current_thread() is not threading.main_thread():
        numbers = ()
    before = {n: signal.signal(n, handler) for n in numbers if signal.getsignal(n) is not None}
    try:
        yield
    finally:
        for number, usual in before.items():
            if signal.getsignal(number) is handler:
                signal.signal(number, usual)


def stop_if_asked() -> None:
    """Call it between steps: a finaliser or a library's bare `except` can swallow a stop."""
    if _asked:
        raise _asked[0]


@contextmanager
def undisturbed() -> Iterator[None]:
    """Put off these signals until the block has ended."""
    come: list[int] = []
    try:
        with _handled([*_USUAL, *_PREEMPTION], lambda number, _: come.append(number)):
            yield
    finally:
        for number in dict.fromkeys(come):  # Slurm sends a SIGTERM that submitit ignores.
            signal.raise_signal(number)
