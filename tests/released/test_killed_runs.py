"""A run that a release began, and that was killed, goes on through the command."""

import sys
import zipfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hydra.utils import get_class
from omegaconf import OmegaConf
from released.user import HERE, RELEASES, command, errors
from torch.testing import assert_close

import torchassim

KILLED = [
    (release, path.stem)
    for release in RELEASES
    for path in zipfile.Path(HERE / release / "files.zip", "killed/").iterdir()
    if path.suffix == ".npy"
]
DRAWN = "4dvar_still_background"
"""The report of this run is made too, since it draws on the figures in the checkpoints."""
pytestmark = pytest.mark.usefixtures("stored")


def finished_records(folder):
    """Return the fields of the pieces in the checkpoints, each joined in time."""
    paths = sorted(folder.glob("checkpoint/rank_0/piece_*.pt"))
    pieces = [torch.load(path, weights_only=True)["fields"] for path in paths]

    def joined(parts):
        if isinstance(parts[0], dict):
            return {key: joined([part[key] for part in parts]) for key in parts[0]}
        return torch.cat(parts)

    return joined(pieces)


def assert_begins_with(now, was):
    """Fields must be equal to the bit, and tables to the nine digits that their files hold."""
    if isinstance(was, dict):
        start = {column: now[column][: len(values)] for column, values in was.items()}
        assert_close(start, was, atol=0, rtol=1e-8)
    else:
        assert_close(now[: len(was)], was, atol=0, rtol=0, equal_nan=True, check_dtype=False)


def watch(folder, monkeypatch):
    """Return a list that gets the time of every record that the run's method yields."""
    with patch.object(sys, "path", [*sys.path, str(Path.cwd())]):
        method = get_class(OmegaConf.load(folder / ".hydra" / "config.yaml").method._target_)
    times, estimate = [], method.estimate

    def watched(*arguments, **options):
        for piece in estimate(*arguments, **options):
            times.extend(piece.time.tolist())
            yield piece

    monkeypatch.setattr(method, "estimate", watched)
    return times


@pytest.mark.parametrize(("release", "name"), KILLED, indirect=["release"], scope="session")
def test_a_killed_run_keeps_its_records_and_goes_on_after_them(name, monkeypatch, request):
    if name != DRAWN:
        request.getfixturevalue("no_drawings")
    folder = Path("killed", name)
    finished, computed = finished_records(folder), watch(folder, monkeypatch)
    command(*OmegaConf.load(folder / ".hydra" / "overrides.yaml"), "resume=true")

    flow, count = torchassim.open(folder), len(finished["time"])
    assert not (folder / "checkpoint").exists()
    assert (folder / "report.html").exists() or name != DRAWN
    assert computed[0] > finished["time"][0], "The method has started again from the first frame."
    for key, was in finished.items():
        assert_begins_with(getattr(flow, key), was)

    found, unbroken = errors(folder), np.load(folder.with_suffix(".npy"))
    assert count < len(found) == len(unbroken)
    if name.startswith("own"):  # Its code is the same, so its numbers are.
        np.testing.assert_allclose(found, unbroken, rtol=1e-5)
    assert found[count:].mean() < 1.25 * unbroken[count:].mean()
    if flow.vortices is not None:  # Vortices share no id across a gap, or between pairs.
        assert len(flow.vortices["id"].unique()) == (3 if "pairs" in name else 2)


def test_a_killed_training_goes_on_to_the_same_weights():
    def weights(path):
        network = torch.load(path, weights_only=True)["network"]
        return torch.cat([network[name].flatten() for name in sorted(network)])

    before, unbroken = weights("training/killed/checkpoint.pt"), weights("training/whole/prior.pt")
    keys = Path("training/keys.txt").read_text().split()
    command(*keys, "output=training/killed", "resume=true", name="torchassim-train")
    missed = weights("training/killed/prior.pt") - unbroken
    assert missed.norm() < 0.05 * (unbroken - before).norm()
