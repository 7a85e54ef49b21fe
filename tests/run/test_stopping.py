"""Ctrl-C and SIGTERM in this process. test_batch.py sends them to a real one."""

import signal
import sys
from contextlib import suppress

import pytest
from jobs import run_into

import torchassim
from torchassim.run.monitors import Monitors
from torchassim.run.stopping import Terminated, preemptible, stop_if_asked, stoppable, undisturbed

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no signal masks")
STOPS = {signal.SIGINT: KeyboardInterrupt, signal.SIGTERM: Terminated}
STOPS |= {signal.SIGUSR2: SystemExit} if hasattr(signal, "SIGUSR2") else {}


@pytest.fixture(autouse=True)
def _signals_as_in_a_terminal():
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    usual[signal.SIGUSR2] = lambda *_: sys.exit(144)  # As under submitit.
    inherited = {number: signal.signal(number, handler) for number, handler in usual.items()}
    blocked = signal.pthread_sigmask(signal.SIG_UNBLOCK, usual)
    yield
    signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
    for number, handler in inherited.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("number", STOPS)
def test_a_stop_that_a_library_swallows_still_ends_the_run(number, folder, tmp_path, monkeypatch):
    def swallow(*_):
        with suppress(STOPS[number]):
            signal.raise_signal(number)

    monkeypatch.setattr(Monitors, "add", swallow)
    with stoppable(), preemptible(), pytest.raises(STOPS[number]) as stop:
        run_into(tmp_path / "out", f"input={folder}", "method.members=4", method="wenkf")
    assert stop.type is STOPS[number]
    assert 1 <= len(torchassim.open(tmp_path / "out" / "flow.nc.partial")) < 4
    stop_if_asked()  # The next run does not inherit it.


@pytest.mark.parametrize("number", STOPS)
def test_a_stop_waits_for_the_end_of_a_write(number):
    written = []

    def write():
        with undisturbed():
            signal.raise_signal(number)
            written.append("all")

    with stoppable(), preemptible(), pytest.raises(STOPS[number]):
        write()
    assert written == ["all"]


def test_the_handler_of_a_scheduler_is_left_alone():
    heard = []
    signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    with stoppable():
        signal.raise_signal(signal.SIGTERM)
        stop_if_asked()
    assert heard == [signal.SIGTERM]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
