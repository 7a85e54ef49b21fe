import gzip
import struct

import av
import numpy as np
import pytest
from camera_files import cine

from torchassim import InputError, read


def counts(bits, shape=(3, 10, 16)):
    return np.random.default_rng(0).integers(2**bits, size=shape)


def seconds_of(frames):
    return frames.scene.units.time_axis.values


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_a_cine_gives_its_counts_and_its_frame_rate(tmp_path, bits):
    cine(tmp_path / "shot.CINE", counts(bits), bits, rate=90_000)
    frames = read(tmp_path, pixel_size=1)
    np.testing.assert_array_equal(frames.load(), counts(bits))
    assert seconds_of(frames) == pytest.approx([0, 1 / 90_000, 2 / 90_000])


def test_ten_bits_are_made_linear_as_in_the_makers_table(tmp_path):
    table = {64: 64, 128: 125, 256: 290, 512: 998, 768: 2267, 992: 3880, 1014: 4064, 1023: 4095}
    chosen = counts(3)
    path = cine(tmp_path / "a.cine", np.array(list(table))[chosen], 10)
    np.testing.assert_allclose(read(path).load(), np.array(list(table.values()))[chosen], atol=3)


@pytest.mark.parametrize("flipped", [0, 1])
def test_frames_are_the_same_way_up_as_in_ffmpeg(tmp_path, flipped):
    path = cine(tmp_path / "a.cine", counts(16), flips=(0, flipped))
    with av.open(str(path)) as file:
        # Older releases of PyAV misread a frame that is stored bottom up, unless it is converted.
        expected = [frame.to_ndarray(format="gray16be") for frame in file.decode()]
    np.testing.assert_array_equal(read(path).load(), expected)


def test_frames_are_mirrored_and_turned_as_the_settings_say(tmp_path):
    mirrored = read(cine(tmp_path / "a.cine", counts(12), 12, flips=(1, 1)))
    np.testing.assert_array_equal(mirrored.load(), counts(12)[:, ::-1, ::-1])
    clockwise = read(cine(tmp_path / "b.cine", counts(16), turn=-90))
    np.testing.assert_array_equal(clockwise.load(), counts(16)[:, ::-1].swapaxes(1, 2))


@pytest.mark.parametrize("bits", [8, 16])
def test_colour_becomes_luminance(tmp_path, bits):
    colours = counts(bits, (2, 10, 16, 3))
    found = read(cine(tmp_path / "a.cine", colours, bits)).load()
    np.testing.assert_allclose(found, colours @ [0.299, 0.587, 0.114], rtol=1e-6)


def test_a_bayer_mosaic_leaves_no_pattern(tmp_path):
    ramp = np.arange(16) * 4 + np.array([0, 8])[:, None, None] + np.zeros((10, 1), int)
    mosaic = ramp + np.tile([[400, 40], [1000, 400]], (5, 8))
    found = read(cine(tmp_path / "a.cine", mosaic, 12, compression=2)).load()
    np.testing.assert_array_equal(found[..., 1:-1], ramp[..., 1:-1] + (1000 + 2 * 400 + 40) / 4)


def test_time_stamps_overrule_the_stated_rate_and_show_gaps(tmp_path, caplog):
    seconds = np.array([0, 1, 2, 4]) / 9000
    path = cine(tmp_path / "a.cine", counts(16, (4, 10, 16)), rate=90_000, seconds=seconds)
    frames = read(path, pixel_size=1)
    assert frames.times == [0, 1, 2, 4]
    assert seconds_of(frames) == pytest.approx(seconds, rel=1e-4)
    assert "states 90000 frames a second, but its time stamps give 9000" in caplog.text


def test_stamps_in_whole_microseconds_leave_the_rate_exact(tmp_path, caplog):
    seconds = (np.arange(5) / 30_000).round(6)
    path = cine(tmp_path / "a.cine", counts(8, (5, 10, 16)), 8, 30_000, seconds)
    assert seconds_of(read(path, pixel_size=1)) == pytest.approx(np.arange(5) / 30_000, rel=1e-9)
    assert not caplog.text


def test_stamps_that_stand_still_give_way_to_the_rate(tmp_path):
    path = cine(tmp_path / "a.cine", counts(16), rate=500, seconds=[0, 0, 0])
    assert seconds_of(read(path, pixel_size=1)) == pytest.approx([0, 0.002, 0.004])


def test_a_gzipped_cine_is_read(tmp_path):
    packed = gzip.compress(cine(tmp_path / "a.cine", counts(16)).read_bytes())
    (tmp_path / "b.cine.gz").write_bytes(packed)
    np.testing.assert_array_equal(read(tmp_path / "b.cine.gz").load(), counts(16))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:-1], "a.cine cannot be read.*end of frame 2.*cut off"),
        (lambda data: data[:500], "a.cine cannot be read.*cut off"),
        (lambda data: b"", "a.cine cannot be read"),
        (lambda data: data[:4] + b"\1" + data[5:], "a.cine is a compressed cine.*Cine Raw"),
        (lambda data: data[:48] + struct.pack("<2i", 60_000, 60_000) + data[56:], "the limit"),
        (lambda data: data[:48] + struct.pack("<i", 8) + data[52:], "header implies 160"),
        (lambda data: data + bytes(2**24), "a.cine holds far more than its header states"),
    ],
)
def test_a_bad_cine_is_refused_by_name(tmp_path, change, message):
    path = cine(tmp_path / "a.cine", counts(16))
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        read(path)
