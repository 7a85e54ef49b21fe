"""Signed frame numbers, and the files of several cameras in one folder."""

import os
import re

import numpy as np
import pytest
from PIL import Image
from scenes import drifting

from torchassim import InputError, read

IMAGES = drifting(2, 1, frames=8, shape=(16, 16)).clip(0, 255).astype("uint8")


def save(folder, names):
    """Write the images under these names, in order of time."""
    for number, name in enumerate(names):
        (path := folder / f"{name}.png").parent.mkdir(exist_ok=True)
        Image.fromarray(IMAGES[number]).save(path)
        os.utime(path, (number, number))
    return folder


@pytest.mark.parametrize(
    "names",
    [
        "im_-10 im_-9 im_-8",
        "im-002 im-001 im000 im001",
        "shot-0002 shot-0001 shot+0000 shot+0001",
        "-2 -1 0 1",
        "im_-2 im_-1",
        "t=-0.5 t=-0.25 t=0 t=0.25",
        "Img-000003 Img-000002 Img-000001",
        "frame-1 frame-2 frame-3",
        "frame-0009 frame-0010 frame-0011",
        "Img-000000 Img-000001 Img-000002",
        "run-2-001 run-2-002 run-2-003",
        "2020-01-30 2020-01-31 2020-02-01",
    ],
)
def test_a_minus_sign_counts_down_and_a_dash_that_separates_counts_up(tmp_path, names):
    frames = read(save(tmp_path, names.split()))
    np.testing.assert_array_equal(frames.load(), IMAGES[: len(names.split())])
    assert list(frames.times) == list(range(len(frames)))


def test_a_gap_across_the_trigger_is_a_gap_in_time(tmp_path):
    assert list(read(save(tmp_path, ["a_-2", "a_-1", "a_1", "a_2"])).times) == [0, 1, 3, 4]


def test_frame_zero_shows_the_sign_though_a_glob_leaves_it_out(tmp_path):
    save(tmp_path, ["a-03", "a-02", "a-01", "a00"])
    np.testing.assert_array_equal(read(tmp_path / "a-*").load(), IMAGES[:3])


@pytest.mark.parametrize(
    ("names", "warning"),
    [
        ("Img-000003 Img-000002 Img-000001", "taken for a minus sign"),
        ("a-03 a-02 a-01", "written in the opposite order"),
        ("a-01 a-02 a-03", None),
        ("a_-03 a_-02 a_-01", None),
    ],
)
def test_only_a_dash_that_may_be_either_gives_a_warning(tmp_path, caplog, names, warning):
    read(save(tmp_path, names.split()))
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize(
    ("pattern", "labels"),
    [
        ("cam{camera}_{frame:04}", "12"),
        ("{frame:04}_Camera_{camera}", "01"),
        ("run{frame:03}_{camera}", "LR"),
        ("{camera}_{frame}", ("left", "right")),
        ("B{frame:05}_C{camera}", "01"),
        ("view{camera}_{frame:03}", "12"),
    ],
)
def test_two_cameras_are_refused_with_a_glob_that_takes_one(tmp_path, pattern, labels):
    save(tmp_path, [pattern.format(camera=c, frame=n) for c in labels for n in range(4)])
    with pytest.raises(InputError, match="more than one") as refusal:
        read(tmp_path)
    glob = re.search(r"input='(.*?)'", str(refusal.value))[1]
    np.testing.assert_array_equal(read(glob).load(), IMAGES[:4])


def test_a_glob_over_the_cameras_folders_is_refused_too(tmp_path):
    save(tmp_path, [f"cam{camera}/{frame}" for camera in (1, 2) for frame in range(4)])
    with pytest.raises(InputError, match="more than one camera"):
        read(tmp_path / "*" / "*.png")


@pytest.mark.parametrize(
    "names",
    [
        "cam1_001 cam1_002 cam1_003 cam1_004",
        "cam1 cam2 cam3 cam4",
        "cam_01_a cam_01_b cam_02_a cam_02_b",
        "c001a c001b c002a c002b",
        "day1_00 day1_08 day1_16 day2_00 day2_08 day2_16",
    ],
)
def test_one_camera_is_read_whatever_its_files_are_called(tmp_path, names):
    found = read(save(tmp_path, names.split())).load()
    np.testing.assert_array_equal(found, IMAGES[: len(names.split())])
