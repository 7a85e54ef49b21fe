"""Ctrl-C and SIGTERM: both unwind the run, but neither in the middle of a write."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Terminated(KeyboardInterrupt):
    """SIGTERM has come."""


_USUAL: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_asked: list[type[KeyboardInterrupt]] = []


@contextmanager
def stoppable() -> Iterator[None]:
    """Let both signals unwind the block. Leave alone another handler, such as a scheduler's."""

    def stop(number: int, _: object) -> None:
        if number == signal.SIGTERM:  # A launcher may send it to a group, and again.
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        _asked.append(Terminated if number == signal.SIGTERM else KeyboardInterrupt)
        stop_if_asked()

    taken = [number for number, usual in _USUAL.items() if signal.getsignal(number) is usual]
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            if signal.getsignal(number) is stop:
                signal.signal(number, _USUAL[number])
        _asked.clear()


def stop_if_asked() -> None:
    """Call it between steps: a finaliser or a library's bare `except` can swallow a stop."""
    if _asked:
        raise _asked[0]


@contextmanager
def undisturbed() -> Iterator[None]:
    """Put off both signals until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    come: list[int] = []
    usual = {
        number: signal.signal(number, lambda number, _: come.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if come:
            signal.raise_signal(come[0])
