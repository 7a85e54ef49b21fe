"""Checkpoints in this process: every method goes on from them, and only as the same run."""

import shutil
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pytest
import xarray
from jobs import configured, run_into
from PIL import Image
from scenes import drifting, seeded, vortex_film
from torch.testing import assert_close

import torchassim
from torchassim.flow import concatenate, tables, tensors
from torchassim.methods.base import Observer
from torchassim.pipeline.stream import stream
from torchassim.run.checkpoint import resume
from torchassim.run.checkpoint.fingerprint import differences, fingerprint_of
from torchassim.run.checkpoint.store import Journal
from torchassim.run.folder import held
from torchassim.run.job import Job
from torchassim.run.monitors import Monitors

LIGHT = {"window": 3, "overlap": 1, "outer_loops": 1, "inner_loops": 3}
METHODS = {
    "4dvar": torchassim.FourDVar(**LIGHT),
    "4dvar_motion": torchassim.FourDVarMotion(**LIGHT),
    "4dvar_pseudo_image": torchassim.FourDVarPseudoImage(**LIGHT, box="closed"),
    "wenkf": torchassim.WEnKF(members=6, levels=1),
    "slk": torchassim.StochasticLucasKanade(),
    "pf": torchassim.ParticleFilter(samples=30, vortices=1, sources=0, between=1),
    "vortex_fit": torchassim.VortexFit(vortices=1, sources=0),
}
FILM = vortex_film([15 + 16j], [80], [7], 7, (32, 32), noise=2).images


class Counting(Observer):
    iterations = 0

    def iteration(self, *_):
        self.iterations += 1


def pieces_into(folder, frames, method, most=None):
    """Return all pieces, with at most so many new ones, and how many iterations those took."""
    journal = Journal(folder, frames, counting := Counting())
    new = islice(journal.record(stream(frames, method, journal, seeded(5))), most)
    return [*chain((piece for piece, _ in journal.replay()), new)], counting.iterations


def assert_same(pieces, expected):
    found, expected = concatenate(pieces), concatenate(expected)
    assert_close(tensors(found), tensors(expected), atol=0, rtol=0, equal_nan=True)
    assert_close(tables(found), tables(expected), atol=0, rtol=0)
    assert found.settings == expected.settings


@pytest.mark.parametrize("name", METHODS)
def test_a_method_goes_on_to_the_very_same_result_without_repeating_its_work(tmp_path, name):
    frames = replace(torchassim.read(FILM[:5], remove_still=False), room=4 * 32 * 32)
    whole, work = pieces_into(tmp_path / "whole", frames, METHODS[name])
    _, first = pieces_into(tmp_path / "cut", frames, METHODS[name], (len(whole) + 1) // 2)
    resumed, rest = pieces_into(tmp_path / "cut", frames, METHODS[name])
    assert_same(resumed, whole)
    assert 0 < rest < work <= first + rest <= work + 1


@pytest.mark.parametrize(
    ("name", "options"),
    [("wenkf", {"times": [0, 1, 2, 20, 40, 41, 42]}), ("vortex_fit", {"pairs": True, "stop": 6})],
)
def test_a_stop_after_every_piece_changes_nothing_across_gaps_and_pairs(tmp_path, name, options):
    frames = torchassim.read(FILM, remove_still=False, **options)
    whole, _ = pieces_into(tmp_path / "whole", frames, METHODS[name])
    for _ in whole:
        resumed, _ = pieces_into(tmp_path / "cut", frames, METHODS[name], 1)
    assert_same(resumed, whole)


def test_tiles_go_on_from_the_middle_of_a_piece_and_from_a_stale_state(tmp_path):
    frames = replace(
        torchassim.read(drifting(1, 0.5, frames=5, shape=(16, 160), noise=2), remove_still=False),
        room=2048,
    )
    method = replace(METHODS["4dvar"], dynamics="persistence", covariance="homogeneous")
    whole, _ = pieces_into(tmp_path / "whole", frames, method)
    assert len({tuple(entry["tile"]) for entry in whole[0].settings}) > 1
    pieces_into(tmp_path / "cut", frames, method, 3)
    assert_same(pieces_into(tmp_path / "cut", frames, method)[0], whole)


def test_a_result_with_spacing_has_small_checkpoints_and_resumes_exactly(tmp_path, monkeypatch):
    np.save(tmp_path / "film.npy", drifting(1, 0.5, frames=4, shape=(61, 70), noise=2))
    mask = np.full((61, 70), 255, np.uint8)
    mask[11:22, 30:41] = 0
    Image.fromarray(mask).save(tmp_path / "mask.png")
    keys = f"input={tmp_path}/film.npy", f"mask={tmp_path}/mask.png", "spacing=8", "output=o"
    monkeypatch.setattr(Monitors, "finish", lambda *_: None)
    flows, verdicts = [], []
    for _ in range(2):  # The checkpoints stay, so the second run only reads them.
        metrics = run_into(tmp_path / "out", *keys, keep_checkpoints=True)
        verdicts.append(metrics["verdict"]["level"])
        flows.append(xarray.load_dataset(tmp_path / "out" / "flow.nc"))
    xarray.testing.assert_identical(*flows)
    assert verdicts == ["good", "good"]
    (piece,) = (tmp_path / "out" / "checkpoint").rglob("piece_*")
    assert piece.stat().st_size < 4 * 61 * 70 * 17 / 8


@pytest.mark.parametrize("name", METHODS)
def test_a_checkpoint_of_format_1_goes_on(tmp_path, name):
    """The archive holds a film, and what the first release stored of each method's first pieces."""
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path)
    frames = replace(torchassim.read(tmp_path / "film.npy", remove_still=False), room=4 * 24 * 24)
    assert Journal(tmp_path / name, frames, Observer()).resumed()
    flow = concatenate(pieces_into(tmp_path / name, frames, METHODS[name])[0])
    assert set(flow.time.tolist()) >= set(range(5))
    whole = np.load(tmp_path / name / "unbroken.npy")
    assert np.abs(flow.velocity.numpy()[..., ::4, ::4] - whole).mean() < 0.1 * np.abs(whole).mean()


def test_a_later_release_knows_a_run_of_format_1_as_the_same(tmp_path, caplog):
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path)
    later = identity(f"input={tmp_path}/film.npy") | {"torchassim_version": "99"}
    assert resume.begin(tmp_path, later, True, False)
    assert "began this run" in caplog.text


@pytest.mark.parametrize("key", ["method.compression=1", "+prior.weight=2", "probes=probes.csv"])
def test_a_key_that_the_run_lacked_is_a_difference_unless_it_has_its_default(
    folder, tmp_path, monkeypatch, key
):
    monkeypatch.chdir(tmp_path)
    Path("probes.csv").write_text("time,x,y,u,v,std\n1,9,9,1,0,0.1\n")
    keys = f"input={folder}", "prior._target_=example_prior.SharpEdges"
    name = key.lstrip("+").partition("=")[0]
    older = identity(*keys) | {"torchassim_version": "0.1.0"}
    del older["at_default"], older["settings"]["method.window"]
    older["settings"].pop(name, None)
    assert differences(older, identity(*keys)) == []
    (difference,) = differences(older, identity(*keys, key))
    assert difference.startswith(f"{name} was null")
    assert differences(identity(*keys, key), older) != []


def identity(*keys, ranks=1):
    return fingerprint_of(Job.from_config(configured(*keys)), ranks, {"method": "4dvar"})


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("seed=1", "seed was 0, and is 1"),
        ("method.window=8", "method.window was 13, and is 8"),
        ("method=slk", "method was torchassim.FourDVar, and is torchassim.StochasticLucasKanade. "),
        ("stop=3", "stop was null, and is 3"),
    ],
)
def test_a_changed_setting_is_named(folder, tmp_path, key, message):
    resume.begin(tmp_path, identity(f"input={folder}"), False, False)
    with pytest.raises(torchassim.InputError, match=message):
        resume.begin(tmp_path, identity(f"input={folder}", key), True, False)


def test_the_input_may_move_but_not_change(folder, images, tmp_path):
    out = tmp_path
    resume.begin(out, identity(f"input={folder}"), False, False)
    (out / "checkpoint" / "rank_0").mkdir()
    moved = folder.rename(tmp_path / "moved")
    assert resume.begin(out, identity(f"input={moved}"), True, False)
    with pytest.raises(torchassim.InputError, match="ranks was 1, and is 2"):
        resume.begin(out, identity(f"input={moved}", ranks=2), True, False)
    images[3, 5, 5] ^= 1
    Image.fromarray(images[3]).save(moved / "im11.png")
    with pytest.raises(torchassim.InputError, match="frame 3 of the input, or its mask, has chan"):
        resume.begin(out, identity(f"input={moved}"), True, False)
    (moved / "im11.png").unlink()
    with pytest.raises(torchassim.InputError, match="had 4 frames, and has 3"):
        resume.begin(out, identity(f"input={moved}"), True, False)
    assert (out / "checkpoint" / "rank_0").exists()
    assert resume.begin(out, identity(f"input={moved}"), True, overwrite=True)
    assert not (out / "checkpoint" / "rank_0").exists()


@pytest.mark.parametrize(
    ("text", "message"), [("{", "damaged"), ('{"format_version": 2}', "Update")]
)
def test_a_damaged_or_later_checkpoint_is_refused(folder, tmp_path, text, message):
    (tmp_path / "checkpoint").mkdir()
    (tmp_path / "checkpoint" / "run.json").write_text(text)
    with pytest.raises(torchassim.InputError, match=message):
        resume.begin(tmp_path, identity(f"input={folder}"), True, False)


def test_a_folder_takes_one_run_at_a_time(tmp_path):
    with held(tmp_path), pytest.raises(torchassim.InputError, match="another run"):
        held(tmp_path).__enter__()
