import numpy as np
import pytest
from camera_files import film
from PIL import Image
from scenes import drifting, spots

from torchassim import HornSchunck, Recording, assimilate, read
from torchassim.io.readers.arrays import ImageSequence


def as_bytes(images):
    return images.clip(0, 255).round().astype("uint8")


IMAGES = as_bytes(drifting(2, 1, frames=13, shape=(64, 64), noise=2))
SHOWN = {
    "put in": [0, 1, 2, 3, 3, 4, 5, 6, 7],
    "for a dropped frame": [0, 1, 2, 3, 3, 5, 6, 7],
    "for the frame before": [0, 1, 2, 4, 4, 5, 6, 7],
    "frozen": [0, 1, 2, 3, 3, 3, 6, 7, 8, 9],
    "both": [0, 1, 2, 2, 3, 4, 5, 6, 7, 7, 9, 10, 11],
    "doubled": [0, 0, 1, 1, 2, 2, 3, 3],
    "4 to 5": [0, 1, 1, 2, 3, 4, 5, 5, 6, 7, 8, 9, 9, 10, 11],
}
"""Which instant each frame of an input shows."""


def stored(folder, images, form):
    if form == "array":
        return images
    if form == "files":
        for number, image in enumerate(images):
            Image.fromarray(image).save(folder / f"{number}.png")
        return folder
    return film(folder / "a.mp4", images, form, "yuv420p", coding={"crf": "23"})


@pytest.mark.parametrize("form", ["files", "libx264", "mpeg4"])
@pytest.mark.parametrize("name", SHOWN)
def test_each_instant_is_kept_once_at_its_own_time(tmp_path, caplog, name, form):
    frames, instants = read(stored(tmp_path, IMAGES[SHOWN[name]], form)), sorted({*SHOWN[name]})
    assert list(frames.times) == instants
    assert [SHOWN[name][index] for index in frames.indices] == instants
    assert "repeats" in caplog.text


@pytest.mark.parametrize("name", ["put in", "for a dropped frame"])
def test_every_record_has_the_full_speed(name):
    flow = assimilate(read(IMAGES[SHOWN[name]], start=1, stop=7), HornSchunck())
    np.testing.assert_allclose(flow.velocity.mean((2, 3)), [[2, 1]] * 5, atol=0.15)


@pytest.mark.parametrize(("name", "frames"), [("doubled", 2), ("4 to 5", 1.25), ("put in", 1)])
def test_a_change_of_frame_rate_leaves_the_length_in_seconds(name, frames):
    time_axis = read(IMAGES[SHOWN[name]], pixel_size=1, dt=0.1).scene.units.time_axis
    assert time_axis.seconds == pytest.approx(0.1 * frames)


def test_two_repeats_are_no_steady_rate():
    frames = read(IMAGES[[0, 1, 1, 2, 3, 4, 5, 5, 6, 7]], pixel_size=1, dt=0.1)
    assert list(frames.times) == list(range(8))
    assert frames.scene.units.time_axis.seconds == pytest.approx(0.1)


def test_times_that_were_given_are_kept(caplog):
    images = IMAGES[SHOWN["put in"]]
    for frames in read(images, times="even"), read(Recording(images, timestamps=np.arange(9))):
        assert list(frames.times) == [0, 1, 2, 3, 5, 6, 7, 8]
    assert caplog.text.count("though the shifts show that no time went by") == 2


def test_a_stride_counts_distinct_frames_and_masks_stay_with_their_frames():
    images = IMAGES[SHOWN["put in"]]
    np.testing.assert_array_equal(read(images, stride=2).load(), IMAGES[:8:2])
    masks = np.arange(64) != np.arange(9)[:, None, None].repeat(64, 1)
    hidden = read(images, ignore=masks).load().isnan()[:, 0].nonzero()[:, 1]
    assert hidden.tolist() == [0, 1, 2, 3, 5, 6, 7, 8]


def test_a_long_stride_reads_only_the_start_unless_that_has_repeats(monkeypatch):
    images, seen, get = drifting(0.3, 0, frames=120, shape=(24, 24)), [], ImageSequence.__getitem__
    monkeypatch.setattr(ImageSequence, "__getitem__", lambda s, n: seen.append(n) or get(s, n))
    read(images, stride=40)
    assert {*seen} == {*range(64), 80}
    np.testing.assert_array_equal(read(images.repeat(2, 0), stride=40).load(), images[::40])


PATHS = {
    "still": lambda time: 0,
    "0.02 a frame": lambda time: 0.02 * time,
    "0.07 a frame": lambda time: (0.06 + 0.03j) * time,
    "from rest": lambda time: 0.1 * time**2,
    "to and fro": lambda time: 3 * np.cos((time - 4.5) * np.pi / 5),
    "pulsing": lambda time: 2 * time + 6 / np.pi * np.sin((time - 0.5) * np.pi / 3),
}


@pytest.mark.parametrize("form", ["array", "libx264", "mpeg4"])
@pytest.mark.parametrize("name", PATHS)
def test_a_flow_that_is_slow_halts_or_turns_back_loses_no_frame(tmp_path, caplog, name, form):
    images = spots(lambda z, time: z + PATHS[name](time), 12, (64, 64), noise=2)
    assert list(read(stored(tmp_path, as_bytes(images), form)).times) == list(range(12))
    assert not caplog.text


def test_an_exact_copy_is_found_in_a_slow_flow_too():
    images = drifting(0.15, 0, frames=8, noise=2)[SHOWN["put in"]]
    assert list(read(images).indices) == [0, 1, 2, 3, 5, 6, 7, 8]


def test_separate_pairs_lose_no_frame_even_as_a_sequence(caplog):
    images = np.concatenate([drifting(0.3, 0, frames=2, seed=seed) for seed in range(4)])
    assert len(read(images, pairs=True)) == len(read(images)) == 8
    assert not caplog.text


def test_frames_that_are_all_the_same_are_kept_with_a_warning(caplog):
    assert len(read(IMAGES[[0, 0, 0]])) == 3
    assert "Every frame repeats frame 0" in caplog.text
