"""Ctrl-C and SIGTERM: both unwind the run, but neither in the middle of a write."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Terminated(KeyboardInterrupt):
    """SIGTERM has come."""


def unwind_on_sigterm() -> None:
    """Leave alone a handler that is there, such as a scheduler's."""

    def terminate(*_: object) -> None:
        signal.signal(
            signal.SIGTERM, signal.SIG_IGN
        )  # A launcher may send it to a group, and again.
        raise Terminated

    if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, terminate)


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
