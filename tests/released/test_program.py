"""A program that was written for the first release still runs."""

import json

import pytest
from released import program
from released.user import command


@pytest.mark.parametrize("step", program.STEPS)
def test_the_program_runs(tmp_path, step):
    program.STEPS[step](tmp_path)


def test_the_command_runs_an_experiment_of_the_users_own(stored):
    keys = "experiment=beyou_turbulence experiment._target_=program.AgainstRecursive"
    keys += " experiment.settled=0 method=horn_schunck input=vortex/film.npy stop=2"
    command(*keys.split(), "truth=vortex/truth.npy", "output=compared")
    table = (stored / "compared" / "table.md").read_text()
    assert all(words in table for words in ("given", "mine", "An experiment of my own."))


def test_a_filter_with_a_trainable_closure_gets_its_verdict(stored, no_drawings):
    keys = "input=vortex/film.npy stop=3 method=enkf method.members=6 method.levels=1"
    keys += " method.dynamics=navier_stokes +method.closure._target_=program.Drag"
    command(*keys.split(), "output=closed")
    verdict = json.loads((stored / "closed" / "metrics.json").read_text())["verdict"]
    assert verdict["level"] == "good"
    assert verdict["residual"] < 0.5 * verdict["residual_no_motion"]
