"""Bad input ends the command with one message, and leaves the disk as it was."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from jobs import contents, refusal
from released.program import write_flo
from released.user import command

import torchassim

MODEL, CLOSURE = "+method.dynamics._target_=", "+method.closure._target_="
OWN_METHOD = "~method +method._target_=mine.Constant"
BAD = {
    "input=absent": "absent does not exist",
    "input=text.npy": "text.npy",
    "input=cut": "im10.png",
    "input=cut experiment=cuzol_reconstruction experiment.settled=0": "im10.png",
    "method=5dvar": "Did you mean 4dvar? Choose from 4dvar, 4dvar_fast, 4dvar_motion",
    "inptu=frames": "'inptu'. Did you mean input?",
    "frames": "KEY=VALUE",
    "method.window=1": "method.window=1",
    "method.walls=slip": "needs a mask",
    "method=null": "one of the choices",
    "seed=-1": "seed=-1",
    "roi=[0,0,99,99]": "roi",
    "forecast=1 pairs=true stop=2": "forecast needs one sequence",
    "experiment=beyou_turbulence": "needs a truth",
    "export=[flo,opnpiv]": "export=opnpiv is not known. Did you mean openpiv?",
    "device=cuda:99": "Use device=cpu",
    "output=film.npy/result": "cannot be written",
    "mask=small.npy": "small.npy",
    "ignore=text.npy": "text.npy",
    "truth=small.npy": "small.npy",
    "truth=flo": "2.flo",
    "truth=absent.nc": "absent.nc",
    "probes=absent.csv": "absent.csv",
    "probes=text.npy": "text.npy",
    "probes=probes.csv method=slk": "cannot assimilate probes.csv",
    "prior=learned prior.weights=text.npy": "not a PyTorch file",
    "prior._target_=absent.Prior": "cannot be imported: No module named 'absent'",
    "prior._target_=mine.Drag": "one of the methods energy",
    "prior._target_=mine.Short": "mine.Short has the shape",
    "prior._target_=mine.NotANumber": "has NaN",
    "prior._target_=mine.NotANumber method=enkf": "has NaN",
    f"{CLOSURE}mine.Short": "closure: Short gives",
    f"{CLOSURE}mine.NotANumber method=enkf": "closure: NotANumber gives NaN",
    f"{MODEL}absent.Model": "absent.Model cannot be imported: No module named 'absent'",
    f"{MODEL}mine.Absent": "mine.Absent cannot be imported: mine has no Absent.",
    f"{MODEL}broken.Model": "broken.Model cannot be imported",
    f"{MODEL}mine.Damping": "tendency",
    f"{MODEL}mine.Short": "mine.Short",
    f"{MODEL}mine.NotANumber method=4dvar_motion": "NaN",
    f"{MODEL}mine.Drag +method.dynamics.gamma=1": "mine.Drag cannot be made: TypeError",
    f"{MODEL}mine.Drag method=slk": "dynamics",
    "method.dynamics._target_=mine.Drag": "needs a + before it",
    "+method.dynamics.beta=1": "method.dynamics",
    f"{OWN_METHOD} +method.fails_at=0": "This method has failed",
    "--config-path=absent/.hydra": "there is no",
}


@pytest.fixture
def place(mine, folder):
    Path("text.npy").write_text("no array")
    Path("broken.py").write_text("def (")
    Path("probes.csv").write_text("time,x,y,u,v,std\n1,9,9,1,0.5,0.1\n")
    np.save("small.npy", np.ones((5, 5)))
    write_flo(Path("flo"), np.ones((3, 2, 24, 32)))
    Path("flo/2.flo").write_bytes(Path("flo/2.flo").read_bytes()[:500])
    image = folder.rename("cut") / "im10.png"
    image.write_bytes(image.read_bytes()[:500])
    return mine


@pytest.fixture(scope="module")
def older(tmp_path_factory):
    folder = tmp_path_factory.mktemp("older") / "result"
    size = "simulation.height=32", "simulation.width=32", "simulation.frames=2"
    command("method=horn_schunck", "simulation.flow=source", *size, f"output={folder}")
    return folder


@pytest.mark.parametrize(("arguments", "message"), BAD.items())
def test_it_gets_one_line_and_an_older_result_survives(place, older, arguments, message):
    before = contents(shutil.copytree(older, place / "result").parent)
    said = refusal("input=film.npy", "output=result", "overwrite=true", *arguments.split())
    assert message in said
    assert "\n" not in said
    assert contents(place) == before


def test_a_run_that_fails_before_its_first_record_leaves_no_folder(mine):
    before = contents(mine)
    refusal("input=film.npy", "output=new/result", *OWN_METHOD.split(), "+method.fails_at=0")
    assert contents(mine) == before


def test_a_later_failure_keeps_the_finished_records_and_the_older_flow(mine, older):
    flow = (shutil.copytree(older, mine / "result") / "flow.nc").read_bytes()
    keys = "input=film.npy", "output=result", "overwrite=true", *OWN_METHOD.split()
    refusal(*keys, "+method.fails_at=2")
    assert Path("result/flow.nc").read_bytes() == flow
    assert len(torchassim.open("result/flow.nc.partial")) == 2


def test_a_misspelt_key_is_refused_with_status_1_before_pytorch_is_loaded(tmp_path):
    program = [sys.executable, "-X", "importtime", "-m", "torchassim", "inptu=frames"]
    done = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
    *imports, last = done.stderr.splitlines()
    assert (done.returncode, contents(tmp_path)) == (1, {})
    assert "Did you mean input?" in last
    assert not any(line.endswith(" torch") for line in imports)
