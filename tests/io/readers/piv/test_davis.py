"""DaVis's own files, which lvpyio writes."""

import struct
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from vector_fields import HOLES, U, V, as_read, assert_field, written

from torchassim import InputError, read
from torchassim.io.readers.piv import davis

IMAGES = np.random.default_rng(0).integers(0, 4096, (8, 16, 24)).astype("u2")


@pytest.fixture
def lv():
    return pytest.importorskip("lvpyio")


def image_buffer(lv, images, cameras=("1A", "1B"), start=0):
    """Frames of 0.25 mm a pixel, with B 2 ms after A."""
    buffer = lv.arrays_to_buffer(list(images))
    for frame, camera in zip(buffer.frames, cameras, strict=True):
        frame.scales.x, frame.scales.y = lv.Scale(0.25, 0, "mm"), lv.Scale(-0.25, 0, "mm")
        frame.attributes["CameraName"] = f"{camera}: Imager"
        frame.attributes["AcqTimeSeries"] = f"{start} µs"
        frame.attributes["Acq.Time"] = np.array([[500.0 + 2000 * camera.endswith("B")]])
    return buffer


def vector_buffer(lv, start=0):
    """DaVis stores shifts down the rows, here 0.1 m/s a pixel, under a y axis that points up."""
    vectors = np.ma.zeros(U.shape, lv.vec2c)
    vectors["u"], vectors["v"] = 10 * U[::-1], -10 * V[::-1]
    vectors[HOLES[::-1]] = np.ma.masked
    buffer = lv.arrays_to_buffer([vectors])
    frame = buffer[0]
    frame.grid = lv.Grid(6, 6, 1)
    frame.scales.x, frame.scales.y = lv.Scale(0.25, 2.25, "mm"), lv.Scale(-0.25, 21.25, "mm")
    frame.scales.i = lv.Scale(0.1, 0, "m/s")
    for name in ("U0", "V0"):
        frame.components[name].scale = frame.scales.i
    frame.attributes["AcqTimeSeries"] = f"{start} µs"
    return buffer


def test_without_lvpyio_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "lvpyio", None)
    for name in ("B0001.im7", "B0001.vc7"):
        with pytest.raises(InputError, match=rf'{name}.*lvpyio.*pip install "\.\[davis\]"'):
            read(written(tmp_path, bytes(300), name))


@pytest.mark.parametrize("where", ["run", "run.set", "."])
def test_a_set_of_vectors_has_its_units_holes_and_times(lv, tmp_path, where):
    lv.write_set([vector_buffer(lv, 200_000 * n) for n in range(3)], str(tmp_path / "run.set"))
    data = as_read(tmp_path / where)
    assert_field(data, time=2)
    assert_allclose(data.time, [0, 0.2, 0.4])


def test_double_frames_are_pairs_with_their_scale_and_times(lv, tmp_path):
    buffers = [image_buffer(lv, IMAGES[2 * n : 2 * n + 2], start=100_000 * n) for n in (0, 1, 3)]
    lv.write_set(buffers, str(tmp_path / "run.set"))
    frames = read(tmp_path / "run.set", remove_still=False)
    assert frames.paired
    assert_array_equal([frames.source[n] for n in range(6)], IMAGES[[0, 1, 2, 3, 6, 7]])
    units = frames.scene.units
    assert_allclose(units.jacobian.squeeze() / units.seconds, 0.25e-3 / 2e-3 * np.eye(2), atol=1e-9)
    assert_allclose(units.time_axis.values, [0, 0.002, 0.1, 0.102, 0.3, 0.302])


def test_single_frames_are_a_sequence(lv, tmp_path):
    buffers = [image_buffer(lv, IMAGES[n : n + 1], ["1"], 1000 * n) for n in range(4)]
    lv.write_set(buffers, str(tmp_path / "run.set"))
    frames = read(tmp_path / "run")
    assert (len(frames), frames.paired) == (4, False)
    assert frames.scene.units.seconds == pytest.approx(0.001)


@pytest.mark.parametrize("cameras", [("1A", "1B", "2A", "2B"), ("1", "2")])
def test_a_camera_is_asked_for(lv, tmp_path, cameras):
    for number in range(2):
        buffer = image_buffer(lv, IMAGES[: len(cameras)] + number, cameras)
        lv.write_buffer(buffer, str(tmp_path / f"B{number}.im7"))
    with pytest.raises(InputError, match=r"select\.camera=INDEX.*1 for 2: Imager"):
        read(tmp_path)
    frames = read(tmp_path, select={"camera": 1})
    assert (len(frames), frames.paired) == (len(cameras), len(cameras) == 4)
    assert_array_equal(frames.source[0], IMAGES[len(cameras) // 2])


def test_a_set_without_a_file_for_each_buffer_is_read_through_lvpyio(lv, tmp_path, monkeypatch):
    """lvpyio writes no streams, so it is handed a plain set in their place."""
    lv.write_set(
        [image_buffer(lv, IMAGES[:2]), image_buffer(lv, IMAGES[2:4])], str(tmp_path / "a.set")
    )
    (tmp_path / "stream").mkdir()
    written(tmp_path, "", "stream.set")
    written(tmp_path / "stream", "", "Camera1-1.ims")
    with pytest.raises(InputError, match=r"stream\.set cannot be read"):
        read(tmp_path / "stream")
    open_set = davis.open_set
    monkeypatch.setattr(davis, "open_set", lambda _, select: open_set(tmp_path / "a.set", select))
    assert_array_equal(read(tmp_path / "stream").source[3], IMAGES[3])


@pytest.mark.parametrize("suffix", ["im7", "vc7"])
def test_a_cut_off_or_huge_file_is_refused_by_name(lv, tmp_path, suffix):
    buffer = image_buffer(lv, IMAGES[:2]) if suffix == "im7" else vector_buffer(lv)
    for number in range(3):
        lv.write_buffer(buffer, str(tmp_path / f"B{number}.{suffix}"))
    whole = (tmp_path / f"B1.{suffix}").read_bytes()
    for length in (0, 100, 300, whole.index(b"AcqTimeSeries")):
        written(tmp_path, whole[:length], f"B1.{suffix}")
        with pytest.raises(InputError, match=rf"B1\.{suffix}.*cut off"):
            read(tmp_path)
    written(tmp_path, whole[:8] + struct.pack("<ii", 99999, 99999) + whole[16:], f"B1.{suffix}")
    with pytest.raises(InputError, match=rf"B1\.{suffix}.*limit"):
        read(tmp_path)
    written(tmp_path, whole[:20] + struct.pack("<i", 500_000) + whole[24:], f"B1.{suffix}")
    with pytest.raises(InputError, match=rf"B1\.{suffix}.*more pixels than it can hold"):
        read(tmp_path)
