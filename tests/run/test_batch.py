"""Real processes: killed and resumed, swept over by Hydra's launchers, and split by torchrun."""

import csv
import json
import multiprocessing
import os
import re
import select
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from jobs import configured, refusal
from released.user import command
from run import gate
from scenes import drifting, rms, uniform

import torchassim
from torchassim.run.distributed import RankLost, Ranks

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs signals and named pipes")
SCRIPT = [Path(sys.executable).with_name("torchassim")]
FILTER = ["input=film.npy", "output=out", "method=wenkf", "method.members=6", "method.levels=1"]
FILTER += ["method._target_=gate.GatedFilter"]
FILM = drifting(1, 0.5, frames=24, shape=(32, 40), noise=2)


@pytest.fixture(autouse=True)
def place(tmp_path, monkeypatch):
    """The current folder, with a film and the module of the filter."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    np.save("film.npy", FILM)
    shutil.copy(gate.__file__, tmp_path)
    os.mkfifo(gate.PIPE)
    yield tmp_path
    sys.modules.pop("gate", None)


@pytest.fixture(scope="module")
def unbroken():
    return torchassim.assimilate(FILM, torchassim.WEnKF(members=6, levels=1))


class Process:
    """A program, or else the command in a fork of a server that has imported the package."""

    def __init__(self, *arguments, program=None, largest_file=None):
        self._pipe = os.open(gate.PIPE, os.O_RDWR)
        if program:
            with open("log", "w") as log:
                options = {"stdout": log, "stderr": log, "preexec_fn": gate.reset_signals}
                process = subprocess.Popen([*program, *arguments], **options)
            self._status, self._wait = process.poll, process.wait
        else:
            context = multiprocessing.get_context("forkserver")
            context.set_forkserver_preload(["torchassim.run.results", "torchassim.cli"])
            process = context.Process(target=gate.run_command, args=(arguments, largest_file))
            process.start()
            self._status, self._wait = lambda: process.exitcode, process.join

    def waiting(self, ranks=1):
        """Return the process ids by rank, once so many wait at their gates."""
        lines = b""
        while lines.count(b"\n") < ranks:
            assert self._status() is None, self.end()[1]
            if select.select([self._pipe], [], [], 1)[0]:
                lines += os.read(self._pipe, 256)
        return dict(map(int, line.split()) for line in lines.splitlines())

    def end(self):
        self._wait(600)
        os.close(self._pipe)
        return self._status(), Path("log").read_text()


def test_a_run_survives_a_kill_ctrl_c_sigterm_and_a_full_disk(place, unbroken, capsys):
    out = place / "out"

    def readable_records():
        with pytest.raises(torchassim.InputError, match="not finished"):
            torchassim.open(out)
        part = torchassim.open(out / "flow.nc.partial")
        assert part.velocity.equal(unbroken.velocity[: len(part)])
        assert "unfinished" in xarray.load_dataset(out / "flow.nc.partial").attrs
        return len(part)

    for stop, records in ((signal.SIGKILL, 3), (signal.SIGINT, 6), (signal.SIGTERM, 9)):
        gate.close_after(3)
        process = Process(*FILTER, "resume=true")
        os.kill(process.waiting()[0], stop)
        status, text = process.end()
        if stop != signal.SIGKILL:
            assert status == 128 + stop, text
            assert ("resume=true" in text, "Traceback" in text) == (True, False), text
            assert readable_records() == records
    assert "has not finished. Add resume=true" in refusal(*FILTER)

    status, text = Process(*FILTER, "resume=true", largest_file=650_000).end()
    assert (status, "out is full" in text, "Traceback" in text) == (1, True, False), text
    assert records < readable_records() < len(FILM)

    command(*FILTER, "resume=true")
    assert "could not be made" not in capsys.readouterr().err
    flow = torchassim.open(out)
    assert flow.velocity.equal(unbroken.velocity)
    assert flow.velocity_std.equal(unbroken.velocity_std)
    assert flow.settings == unbroken.settings
    assert "unfinished" not in xarray.load_dataset(out / "flow.nc").attrs
    assert not [*out.glob("checkpoint"), *out.glob("*.partial")]


def test_a_sweep_goes_past_a_bad_input_and_sums_up(place, capsys):
    (place / "-bad.npy").write_text("no array")
    keys = "-m", "input=-bad.npy,film.npy", "output=out", "method=slk", "stop=3"
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    status, text = Process(*keys, *launcher, program=SCRIPT).end()
    assert (status, "1 of the jobs failed" in text, "Traceback" in text) == (1, True, False), text
    with (place / "out" / "summary.csv").open() as file:
        bad, good = csv.DictReader(file)
    assert (bad["status"], good["status"], good["frames"]) == ("failed", "done", "3")
    assert "-bad.npy" in bad["message"]
    assert not bad["message"].startswith("-")
    assert good["settings"] == "input='film.npy'"
    assert len(torchassim.open(place / "out" / "1")) == 3

    written = (place / "out" / "1" / "flow.nc").stat().st_mtime_ns
    assert "1 of the jobs failed" in refusal(*keys, "resume=true")
    assert "already holds the whole result" in capsys.readouterr().out
    assert (place / "out" / "1" / "flow.nc").stat().st_mtime_ns == written


def test_a_job_that_is_preempted_resumes_by_itself(place, unbroken):
    gate.close_after(3)
    process = Process("-m", *FILTER, "stop=6", "hydra/launcher=submitit_local", program=SCRIPT)
    os.kill(process.waiting()[0], signal.SIGUSR2)
    status, text = process.end()
    logs = "".join(file.read_text() for file in (place / "out" / ".submitit").rglob("*.err"))
    assert status == 0, text + logs
    assert "Going on from the checkpoints" in logs
    assert torchassim.open(place / "out" / "0").velocity.equal(unbroken.velocity[:6])


def test_the_slurm_launcher_asks_to_be_queued_again():
    launcher = configured("hydra/launcher=slurm", hydra=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert launcher.max_num_timeout > 0


def test_two_ranks_write_one_flow_although_one_dies(place, unbroken):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    torchrun += ["-m", "torchassim"]
    gate.close_after(2, ranks=2)
    process = Process(*FILTER, program=torchrun)
    os.kill(process.waiting(ranks=2)[1], signal.SIGKILL)
    status, text = process.end()
    assert status != 0
    assert re.search("rank 0: .*another rank has .* resume=true", text), text
    assert not (place / "out" / "flow.nc").exists()

    status, text = Process(*FILTER, "resume=true", program=torchrun).end()
    assert status == 0, text
    assert not re.search("thread at the exit: .*gloo", text), "They can abort the process."
    flow = torchassim.open(place / "out")
    assert flow.time.tolist() == list(range(len(FILM)))
    assert flow.velocity[:12].equal(unbroken.velocity[:12])
    errors = [rms(each.velocity - uniform(1, 0.5)) for each in (flow, unbroken)]
    assert errors[0] < 1.1 * errors[1]
    assert json.loads((place / "out" / "metrics.json").read_text())["ranks"] == 2


def test_a_rank_that_loses_another_says_so(monkeypatch):
    def closed(*_):
        raise RuntimeError("Connection closed by peer")

    monkeypatch.setattr("torch.distributed.all_gather_object", closed)
    with pytest.raises(RankLost, match="another rank has ended"):
        Ranks(0, 2).agree(None)
