"""The events of a sweep, read back as TensorBoard reads them."""

import io

import pytest
from jobs import run_into
from PIL import Image
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import backend_context, plugin_data_pb2

from torchassim.run import monitors

CURVES = {
    "4dvar": {"cost/data", "cost/prior", "cost/model_error"},
    "enkf": {"filter/spread", "filter/innovation"},
    "wenkf": {"filter/spread", "filter/innovation", "filter/effective_sample_size"},
    "pf": {"filter/effective_sample_size", "particles/vortices"},
    "vortex_fit": {"particles/vortices"},
    "slk": {"result/error_bar"},
    "horn_schunck": {"flow/rms_speed"},
}
SMALL = ["simulation.height=32", "simulation.width=48", "simulation.frames=3"]
LIGHT = {name: ["method.members=6", "method.levels=1"] for name in ("enkf", "wenkf")}
LIGHT |= {"4dvar": ["method.outer_loops=2"], "vortex_fit": ["method.limit=2"]}
LIGHT |= {"pf": ["method.limit=2", "method.samples=30"]}


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(monitors, "draw_flow", lambda *_: None)  # It takes longer than these fits.
        runs = {n: run_into(folder / n, *SMALL, *LIGHT.get(n, ()), method=n) for n in CURVES}
    return folder, runs


def test_every_method_has_curves_fields_settings_and_scores(sweep):
    folder, runs = sweep
    for name, metrics in runs.items():
        events = EventAccumulator(str(folder / name / "tensorboard")).Reload()
        assert set(events.Tags()["scalars"]) >= CURVES[name] | {"score/cpu_seconds"}
        assert events.Scalars("score/error")[0].value == pytest.approx(metrics["error"])
        assert [point.step for point in events.Scalars("result/residual")] == [0, 1, 2]
        assert {"fields/velocity", "fields/vorticity"} <= set(events.Tags()["images"])
        tiles = Image.open(io.BytesIO(events.Images("result/velocity")[0].encoded_image_string))
        assert tiles.width > 3 * 256
        content = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
        row = plugin_data_pb2.HParamsPluginData.FromString(content).session_start_info.hparams
        assert (row["method"].string_value, row["simulation.width"].number_value) == (name, 48)
        assert (folder / name / "report.html").is_file()

    # One table holds the keys of all the methods.
    multiplexer = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(folder))
    provider = data_provider.MultiplexerDataProvider(multiplexer.Reload(), str(folder))
    backend, request = backend_context.Context(TBContext(data_provider=provider)), RequestContext()
    table = backend.experiment_from_metadata(
        request,
        "",
        True,
        backend.hparams_metadata(request, ""),
        backend.hparams_from_data_provider(request, "", limit=None),
    )
    columns = {info.name for info in table.hparam_infos}
    assert columns >= {"method.outer_loops", "method.members", "method.smoothness", "chosen.noise"}
    assert "score/error" in {info.name.tag for info in table.metric_infos}
