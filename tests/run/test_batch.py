"""Real processes: killed and resumed, swept over by Hydra's launchers, and split by torchrun."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray
from jobs import configured
from scenes import drifting, rms, uniform

import torchassim

BIN = Path(sys.executable).parent
FILTER = ["input=film.npy", "output=out", "method=wenkf", "method.members=6", "method.levels=1"]
FILM = drifting(1, 0.5, frames=24, shape=(32, 40), noise=2)


@pytest.fixture
def place(tmp_path):
    np.save(tmp_path / "film.npy", FILM)
    return tmp_path


@pytest.fixture(scope="module")
def unbroken():
    return torchassim.assimilate(FILM, torchassim.WEnKF(members=6, levels=1))


def start(place, *arguments, command=(BIN / "torchassim",), largest_file=None):
    def prepare():
        import resource

        # A child inherits the signals that whatever started the tests has ignored or blocked.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        if largest_file:
            resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))

    return subprocess.Popen(
        [*command, *arguments],
        cwd=place,
        env=os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=prepare,
    )


def end(process):
    try:
        text = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    return process.returncode, text


def await_piece(process, folder, number, rank=0):
    while not (folder / "checkpoint" / f"rank_{rank}" / f"piece_{number:06}.pt").exists():
        assert process.poll() is None, end(process)[1]
        time.sleep(0.005)


def descendants(pid):
    parents = {}
    for file in Path("/proc").glob("[0-9]*/stat"):
        try:
            parents[int(file.parent.name)] = int(file.read_text().rpartition(")")[2].split()[1])
        except OSError:
            continue
    found = [pid]
    for parent in found:
        found += [child for child in parents if parents[child] == parent]
    return found[1:]


def descendant_with(process, variable):
    def has(pid):
        return variable.encode() in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")

    return next(filter(has, descendants(process.pid)))


linux = pytest.mark.skipif(sys.platform != "linux", reason="it finds processes in /proc")


def test_a_run_survives_a_kill_ctrl_c_sigterm_and_a_full_disk(place, unbroken):
    out = place / "out"

    def assert_part_is_readable(least):
        with pytest.raises(torchassim.InputError, match="not finished"):
            torchassim.open(out)
        part = torchassim.open(out / "flow.nc.partial")
        assert least <= len(part) < len(FILM)
        assert part.velocity.equal(unbroken.velocity[: len(part)])
        assert "unfinished" in xarray.load_dataset(out / "flow.nc.partial").attrs

    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM):
        # On a busy machine the last run may have gone further: await a piece of this run's own.
        piece = len([*out.glob("checkpoint/rank_0/piece_*.pt")]) + 2
        await_piece(process := start(place, *FILTER, "resume=true"), out, piece)
        process.send_signal(stop)
        status, text = end(process)
        if stop != signal.SIGKILL:
            assert status == 128 + stop, text
            assert ("resume=true" in text, "Traceback" in text) == (True, False), text
            assert_part_is_readable(piece)
    assert "has not finished. Add resume=true" in end(start(place, *FILTER))[1]

    status, text = end(start(place, *FILTER, "resume=true", largest_file=650_000))
    assert (status, "out is full" in text, "Traceback" in text) == (1, True, False), text
    assert_part_is_readable(piece + 1)

    status, text = end(start(place, *FILTER, "resume=true"))
    assert (status, "could not be made" in text) == (0, False), text
    flow = torchassim.open(out)
    assert flow.velocity.equal(unbroken.velocity)
    assert flow.velocity_std.equal(unbroken.velocity_std)
    assert flow.settings == unbroken.settings
    assert "unfinished" not in xarray.load_dataset(out / "flow.nc").attrs
    assert not [*out.glob("checkpoint"), *out.glob("*.partial")]


def test_a_sweep_goes_past_a_bad_input_and_sums_up(place):
    (place / "-bad.npy").write_text("no array")
    keys = "-m", "input=-bad.npy,film.npy", "output=out", "method=slk", "stop=3"
    status, text = end(start(place, *keys, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"))
    assert (status, "1 of the jobs failed" in text, "Traceback" in text) == (1, True, False), text
    with (place / "out" / "summary.csv").open() as file:
        bad, good = csv.DictReader(file)
    assert (bad["status"], good["status"], good["frames"]) == ("failed", "done", "3")
    assert "-bad.npy" in bad["message"]
    assert not bad["message"].startswith("-")
    assert good["settings"] == "input='film.npy'"
    assert len(torchassim.open(place / "out" / "1")) == 3

    written = (place / "out" / "1" / "flow.nc").stat().st_mtime_ns
    assert "already holds the whole result" in end(start(place, *keys, "resume=true"))[1]
    assert (place / "out" / "1" / "flow.nc").stat().st_mtime_ns == written


@linux
def test_a_job_that_is_preempted_resumes_by_itself(place, unbroken):
    process = start(place, "-m", *FILTER, "hydra/launcher=submitit_local")
    await_piece(process, place / "out" / "0", 5)
    os.kill(descendant_with(process, "SUBMITIT_LOCAL_LOCALID=0"), signal.SIGUSR2)
    status, text = end(process)
    logs = "".join(file.read_text() for file in (place / "out" / ".submitit").rglob("*.err"))
    assert status == 0, text + logs
    assert "Going on from the checkpoints" in logs
    assert torchassim.open(place / "out" / "0").velocity.equal(unbroken.velocity)


def test_the_slurm_launcher_asks_to_be_queued_again():
    launcher = configured("hydra/launcher=slurm", hydra=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert launcher.max_num_timeout > 0


@linux
def test_two_ranks_write_one_flow_although_one_dies(place, unbroken):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*torchrun, "-m", "torchassim"]
    await_piece(process := start(place, *FILTER, command=command), place / "out", 1, rank=1)
    os.kill(descendant_with(process, "LOCAL_RANK=1"), signal.SIGKILL)
    status, text = end(process)
    assert status != 0
    assert re.search("rank 0: .*another rank has .* resume=true", text), text
    assert not (place / "out" / "flow.nc").exists()

    status, text = end(start(place, *FILTER, "resume=true", command=command))
    assert status == 0, text
    flow = torchassim.open(place / "out")
    assert flow.time.tolist() == list(range(len(FILM)))
    assert flow.velocity[:12].equal(unbroken.velocity[:12])
    errors = [rms(each.velocity - uniform(1, 0.5)) for each in (flow, unbroken)]
    assert errors[0] < 1.1 * errors[1]
    assert json.loads((place / "out" / "metrics.json").read_text())["ranks"] == 2
