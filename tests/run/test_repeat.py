"""Repeating a run with --config-path RESULT/.hydra."""

import json
import shutil
from importlib.resources import files
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module
from jobs import configured, contents, refusal
from omegaconf import OmegaConf
from released.user import command

import torchassim
from torchassim.run.overrides import quote_paths
from torchassim.run.repeat import with_stored_run

pytestmark = pytest.mark.usefixtures("mine")
STORED = "-cp", "result/.hydra"
QUICK = "input=film.npy", "method=horn_schunck", "method.warps=2", "output=result"
CHOICES = [
    f"{group}={file.name.removesuffix('.yaml')}"
    for group in ("method", "prior", "experiment")
    for file in sorted((files("torchassim.configs") / group).iterdir())
    if file.name.endswith(".yaml")
]


def store(*keys):
    Path("result/.hydra").mkdir(parents=True)
    OmegaConf.save(config := configured(*keys), "result/.hydra/config.yaml")
    return OmegaConf.to_container(config)


def repeated(*arguments):
    with initialize_config_module("torchassim.configs", version_base="1.3"):
        return OmegaConf.to_container(compose("config", with_stored_run(arguments, "config")))


@pytest.mark.parametrize(
    "keys",
    [
        *CHOICES,
        "input=a=b,[1]${HOME}it's\\ mask=2024_01 select.depth=2 roi=[1,2,30,40] dt=1e-7 pairs=true",
        "method.rotational.rms=2 +method.closure._target_=mine.Damping prior._target_=mine.Short",
        "~method +method._target_=mine.Constant +method.u=1.0 +method.fails_at=null",
        "experiment=beyou_turbulence method=enkf simulation.height=128",
        "experiment=cuzol_five_vortices experiment._target_=mine.Own",
        "experiment=herlin_twin ~method +method._target_=mine.Constant",
    ],
)
def test_every_key_comes_back(keys):
    assert store(*keys.split()) == repeated(*STORED)


@pytest.mark.parametrize(
    "arguments",
    [
        "--config-path result/.hydra --config-name config",
        "--config-path={}/result/.hydra --config-name=config.yaml",
        "-cn config seed=3 -cp ./result/.hydra/",
    ],
)
def test_the_options_are_taken_in_any_spelling(mine, arguments):
    assert store("seed=3", "stop=2") == repeated(*arguments.format(mine).split())


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("method.window=7 stop=null", "method.window=7 method.dynamics=persistence"),
        ("method=wenkf", "method=wenkf stop=2"),
        ("experiment=cuzol_turbulence", "experiment=cuzol_turbulence stop=2"),
        ("+method.dynamics._target_=a.B", "+method.dynamics._target_=a.B method.window=5 stop=2"),
    ],
)
def test_further_overrides_win_and_a_group_that_is_chosen_again_has_its_defaults(given, meant):
    store("stop=2", "method.window=5", "method.dynamics=persistence")
    assert repeated(*STORED, *given.split()) == OmegaConf.to_container(configured(*meant.split()))


def test_an_experiments_method_is_run_on_its_own():
    was = store("experiment=beyou_turbulence")
    del was["experiment"]
    assert repeated(*STORED, *quote_paths(["experiment=null"])) == was


def test_the_same_flow_comes_again_and_the_first_is_never_replaced_unasked(capsys):
    command(*QUICK, "overwrite=true", "resume=true")
    before = contents(Path("result"))
    command(*STORED)
    (again,) = Path("outputs").glob("*/*")
    assert torchassim.open(again).velocity.equal(torchassim.open("result").velocity)
    assert json.loads((again / "metrics.json").read_text())["method"] == "horn_schunck"
    assert "already holds a result" in refusal(*STORED, "output=result")
    command(*STORED, "resume=true")
    assert "result already holds the whole result" in capsys.readouterr().out
    assert contents(Path("result")) == before


def test_a_sweep_is_made_of_a_result_and_its_jobs_are_repeated():
    store(*QUICK, "stop=3")
    command(*STORED, "-m", "stop=2,3", "output=sweep")
    command("-cp", "sweep/0/.hydra", "output=again")
    assert [len(torchassim.open(path)) for path in ("sweep/0", "sweep/1", "again")] == [2, 3, 2]


def test_a_copy_of_the_packages_configuration_is_left_to_hydra():
    config = shutil.copytree(str(files("torchassim.configs")), Path("own")) / "config.yaml"
    config.write_text(
        config.read_text().replace("stop: null", "stop: 2").replace("probes: null", "")
    )
    command("-cp", "own", *QUICK)
    assert len(torchassim.open("result")) == 2


def test_a_file_that_is_no_configuration_of_this_command_is_named():
    store()
    assert "is of the command torchassim." in refusal(*STORED, name="torchassim-train")
    for text, message in (("a: [", "cannot be read"), ("", "holds no keys")):
        Path("result/.hydra/config.yaml").write_text(text)
        assert message in refusal(*STORED)
