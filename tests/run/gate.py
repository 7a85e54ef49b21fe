"""A filter that waits at a known point for a signal, so that no test depends on a run's speed.

The tests copy this module into the current folder, where the command finds it as a user's.
"""

import atexit
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import torchassim

PIPE = "waiting"
"""A named pipe, into which a process at its gate writes its rank and its id."""


def report_gloo_threads():
    for name in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):  # A thread may end meanwhile.
            print(f"thread at the exit: {name.read_text()}")


if "RANK" in os.environ:
    atexit.register(report_gloo_threads)


def close_after(records, ranks=1):
    """Have each rank of the next run wait once it has stored so many new records."""
    for rank in range(ranks):
        Path(f"gate_{rank}").write_text(str(records))


class GatedFilter(torchassim.WEnKF):
    def estimate(self, frames, observer, generator):
        gate = Path(f"gate_{(rank := os.environ.get('RANK', '0'))}")
        records = int(gate.read_text()) if gate.exists() else None
        for done, flow in enumerate(super().estimate(frames, observer, generator), start=1):
            yield flow
            if done == records:
                gate.unlink()  # A job that is queued again runs to its end.
                wait_for_a_signal(rank)


def wait_for_a_signal(rank):
    """Unlike `signal.pause`, this misses none that comes early or reaches another thread."""
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    Path(PIPE).write_text(f"{rank} {os.getpid()}\n")
    while True:
        os.read(woken, 1)


def reset_signals():
    """A child inherits the signals that whatever started the tests has ignored or blocked."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())


def run_command(arguments, largest_file):
    """Be the command, in a new process, with the output in the file `log`."""
    import resource

    from torchassim.cli import main

    reset_signals()
    log = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    for stream in (1, 2):
        os.dup2(log, stream)
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    sys.argv = ["torchassim", *arguments]
    main()
