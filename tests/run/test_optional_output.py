"""What a run makes beside flow.nc: its failures, its place in the folder, and the verdict."""

import json
import logging
import shutil

import pytest
from jobs import run_into

import torchassim
from torchassim.io.writers import export
from torchassim.report.digest import Digest
from torchassim.run import monitors, results
from torchassim.run.folder import refuse_if_taken
from torchassim.run.products import Products


def fail(*_):
    raise MemoryError


def test_no_failure_beside_the_flow_costs_it(folder, tmp_path, monkeypatch, caplog):
    def one_and_no_more(_):
        return lambda record, path: fail() if record.time[0] else path.touch()

    result = tmp_path / "result"
    (result / "flow.png").mkdir(parents=True)
    (result / "tensorboard").touch()
    monkeypatch.setattr(Digest, "add", fail)
    monkeypatch.setattr(Products, "add", fail)
    monkeypatch.setitem(export.FORMATS, "flo", (one_and_no_more, ".flo"))
    with caplog.at_level(logging.WARNING):
        run_into(result, f"input={folder}", "export=[flo,openpiv]")
    assert float(torchassim.open(result).u.mean()) == pytest.approx(1, abs=0.02)
    assert json.loads((result / "metrics.json").read_text())["frames"] == 4
    assert len(list((result / "openpiv").iterdir())) == 4
    assert not any((result / name).exists() for name in ("flo", "report.html"))
    failed = [message.partition(" could not be made")[0] for message in caplog.messages]
    files = [str(result / name) for name in ("flo", "flow.png", "report.html", "tensorboard")]
    assert sorted(failed) == sorted([*files, "The verdict and any forecast"])


def test_a_new_result_leaves_nothing_of_the_old_but_what_it_reads(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(monitors, "draw_flow", fail)
    result = tmp_path / "result"
    run_into(result, f"input={folder}", "export=[flo,openpiv]")
    for name in ("flow.png", "forecast.nc", "openpiv/notes.txt"):
        (result / name).touch()
    shutil.copy(result / "flow.nc", result / "filled.nc")
    run_into(result, f"input={result}/filled.nc", "variable=u", f"truth={result}/flo")
    kept = {"flow.nc", "metrics.json", "report.html", "tensorboard", "filled.nc", "flo", "openpiv"}
    assert {path.name for path in result.iterdir()} == kept
    assert [path.name for path in (result / "openpiv").iterdir()] == ["notes.txt"]


@pytest.mark.parametrize("name", ["forecast.nc", "filled.nc", "report.html"])
def test_each_result_is_replaced_only_when_asked(tmp_path, name):
    (tmp_path / name).touch()
    refuse_if_taken(tmp_path, overwrite=True)
    with pytest.raises(torchassim.InputError, match="overwrite=true"):
        refuse_if_taken(tmp_path, overwrite=False)


def test_the_verdict_is_the_last_on_the_terminal(tmp_path, capsys):
    verdict = {"level": "bad", "summary": "It explains nothing.", "notes": ["Add frames."]}
    verdict |= {"residual": 9.876, "residual_no_motion": 10.0, "converged": None, "share_seen": 1.0}
    results._print_summary(
        {"method": "slk", "error": 1, "seconds": 1, "verdict": verdict}, tmp_path
    )
    assert capsys.readouterr().out.splitlines()[-3:] == [
        "Verdict: bad. It explains nothing.",
        "  Add frames.",
        "  Residual on data left out: 9.88; with no motion: 10; share seen: 100%.",
    ]
