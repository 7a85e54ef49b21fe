"""The class path of a user's model is text to every output, whatever characters it holds."""

import json
from dataclasses import replace

import pytest
from jobs import run_into
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import plugin_data_pb2

import torchassim
from torchassim.diagnostics.verdict import DOUBTFUL, FlowEvidence, verdict
from torchassim.run import monitors

NAME = "modèles.make.<locals>.Rossby"


def test_every_output_holds_the_class_path(tmp_path, folder, monkeypatch):
    estimate = torchassim.HornSchunck.estimate

    def with_model(*arguments):
        return (replace(piece, settings=({"dynamics": NAME},)) for piece in estimate(*arguments))

    monkeypatch.setattr(torchassim.HornSchunck, "estimate", with_model)
    monkeypatch.setattr(monitors, "draw_flow", lambda *_: None)
    out = tmp_path / "out"
    run_into(out, f"input={folder}", "stop=2")
    assert torchassim.open(out).settings[0]["dynamics"] == NAME
    assert json.loads((out / "metrics.json").read_text())["settings"][0]["dynamics"] == NAME
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<td>modèles.make.&lt;locals&gt;.Rossby</td>" in page
    assert "<locals>" not in page
    events = EventAccumulator(str(out / "tensorboard")).Reload()
    content = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    row = plugin_data_pb2.HParamsPluginData.FromString(content).session_start_info.hparams
    assert row["chosen.dynamics"].string_value == NAME


@pytest.mark.parametrize(("dynamics", "named"), [(NAME, True), ("navier_stokes", False)])
def test_only_a_verdict_with_doubts_points_to_the_user_s_model(images, dynamics, named):
    flow, evidence = torchassim.assimilate(images, torchassim.HornSchunck(warps=1)), FlowEvidence()
    evidence.add(replace(flow, settings=({"dynamics": dynamics},)))
    assert verdict(evidence)["notes"] == []
    notes = verdict(evidence, [(DOUBTFUL, "It fits badly.")])["notes"]
    assert [dynamics in note for note in notes] == [True] * named
