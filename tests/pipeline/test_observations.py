"""Observations at points reach a method in its own pixels, however the frames are split."""

from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
import torch
from hydra.utils import instantiate
from jobs import configured
from released.program import write_flo
from scenes import drifting, seeded

import torchassim
from torchassim.io.observations import with_observations
from torchassim.pipeline.holdout import left_out_residuals, left_out_vectors
from torchassim.pipeline.partition import share_of
from torchassim.pipeline.stream import stream


class Witness:
    """Notes the time of each measurement within its frames, and the image's value at its point."""

    takes_observations = takes_vectors = True

    def __init__(self):
        self.found, self.shapes = set(), set()

    def estimate(self, frames, observer, generator):
        self.shapes.add(frames.shape)
        for each in frames.observations:
            each = each.between(frames.times[0], frames.times[-1])
            x, y = each.points[:, 0].round().long().T
            values = frames.load(0, 1)[0, y, x].round().tolist()
            self.found |= set(zip(each.time.tolist(), values, strict=True))
        yield torchassim.make_flow(frames, 0, torch.zeros(len(frames), 4, *frames.shape))


def numbered(count, shape):
    """Return frames in which a pixel's value is 1000 y + x."""
    y, x = np.indices(shape, dtype="float32")
    return np.stack([1000 * y + x] * count)


def probed(frames, time, x, y):
    """Return the frames with probes, and what a `Witness` must find."""
    ones = np.ones(len(time))
    frames = with_observations(frames, [torchassim.Probes(time, x, y, ones, ones, ones)])
    return frames, {(t, 1000 * row + column) for t, column, row in zip(time, x, y, strict=True)}


@pytest.mark.parametrize("options", [{}, {"pairs": True}, {"times": [0, 1, 2, 3, 30, 31]}])
@pytest.mark.parametrize(("max_pixels", "ranks"), [(2**21, 1), (2048, 1), (2048, 3)])
def test_they_are_carried_through_tiles_segments_pairs_and_shares(options, max_pixels, ranks):
    frames = torchassim.read(numbered(6, (16, 160)), remove_still=False, **options)
    time = [0.5, 2.25, frames.times[-1]]
    frames, expected = probed(replace(frames, room=max_pixels), time, [3, 80, 155], [2, 9, 14])
    witness = Witness()
    for rank in range(ranks):
        list(
            stream(frames, witness, torchassim.Observer(), seeded(), share_of(frames, rank, ranks))
        )
    assert witness.found == expected
    assert (witness.shapes == {(16, 160)}) == (max_pixels > 2048)


def test_the_held_out_fit_gets_those_within_its_crop():
    images = numbered(3, (24, 400))
    images[1, :, 300:] += np.random.default_rng(0).normal(0, 9, (24, 100))
    frames, _ = probed(torchassim.read(images), [1, 1], [5, 330], [3, 7])
    left_out_residuals(frames, 0, witness := Witness(), seeded())
    assert (witness.found, witness.shapes) == ({(1, 7330)}, {(24, 192)})


def test_the_held_out_fit_of_vectors_gets_those_within_its_crop(tmp_path):
    u = numbered(3, (24, 150))
    u[..., :80] = np.nan
    write_flo(tmp_path / "flo", np.stack([u, 0 * u], axis=1))
    frames, _ = probed(torchassim.read(tmp_path / "flo"), [1, 1], [5, 120], [3, 7])
    left_out_vectors(frames, witness := Witness(), seeded())
    assert (witness.found, witness.shapes) == ({(1, 7120)}, {(24, 64)})


class Chord:
    """A measurement at two points that are far apart."""

    time, x, y = np.array([0.0]), np.array([[2.0, 157.0]]), np.array([[8.0, 8.0]])

    def residual(self, u, v):
        return u.sum(1)


def test_those_that_no_fit_can_hold_are_left_out_with_a_warning(caplog):
    frames = torchassim.read(numbered(4, (16, 160)), times=[0, 1, 30, 31], remove_still=False)
    frames, _ = probed(replace(frames, room=2048), [1, 9, 12], [3] * 3, [3] * 3)
    torchassim.assimilate(frames, Witness(), observations=[Chord()])
    assert "Probes: 2 measurements in long gaps are left out" in caplog.text
    assert "Chord: 1 measurements that no tile holds are left out" in caplog.text


def test_a_method_that_takes_none_refuses_them_and_names_those_that_do():
    names = {
        file.name.removesuffix(".yaml") for file in files("torchassim.configs.method").iterdir()
    }
    methods = {name: instantiate(configured(f"method={name}").method) for name in names}
    takers = {name for name in names if getattr(methods[name], "takes_observations", False)}
    frames, _ = probed(torchassim.read(numbered(2, (16, 16))), [0], [3], [3])
    for name in names - takers:
        with pytest.raises(torchassim.InputError, match="cannot assimilate Probes") as refusal:
            torchassim.assimilate(frames, methods[name])
        assert names & set(str(refusal.value).replace(",", "").rstrip(".").split()) == takers


def test_track_assimilates_the_probes_of_its_frames_and_gives_every_records_settings():
    images = drifting(1, 0.5, shape=(24, 48), noise=1)
    images[..., :20] = np.nan
    probes = torchassim.Probes([0, 1, 2], *np.full((5, 3), [[8], [12], [1.3], [0.5], [0.01]]))
    frames = torchassim.read(images)
    method = torchassim.EnKF(levels=1, rotational=torchassim.Spectrum(rms=0.3, length=8))
    plain, corrected = (
        list(torchassim.track(each, method))
        for each in (frames, with_observations(frames, [probes]))
    )
    assert [len(flow.settings) for flow in corrected] == [1, 1, 1]
    assert abs(corrected[-1].u[0, 12, 8] - 1.3) < 0.5 * abs(plain[-1].u[0, 12, 8] - 1.3)
