import av
import numpy as np
import pytest
from camera_files import film
from scenes import drifting

from torchassim import HornSchunck, InputError, assimilate, read
from torchassim.io.readers.cameras.video_frames import pixels_of
from torchassim.run.checkpoint.fingerprint import _frame_checksum

IMAGES = drifting(1, -0.5, frames=24).clip(0, 255).round().astype("uint8")


@pytest.mark.parametrize(("factor", "pixels"), [(np.uint8(1), "gray"), (np.uint16(16), "gray16le")])
def test_lossless_video_gives_the_grey_levels(tmp_path, factor, pixels):
    images = factor * IMAGES.astype(factor.dtype)
    film(tmp_path / "a b.MKV", images, pixels=pixels)
    np.testing.assert_array_equal(read(tmp_path).load(), images)


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mp4", "libx264"),
        ("a.mkv", "libx264"),
        ("a.mts", "libx264"),
        ("a.avi", "mpeg4"),
        ("a.mpg", "mpeg2video"),
        ("a.flv", "libx264"),
    ],
)
def test_any_frame_can_be_reached_in_any_order(tmp_path, name, codec):
    frames = read(film(tmp_path / name, IMAGES, codec=codec, pixels="yuv420p"), pixel_size=1)
    assert frames.times == list(range(24))
    assert frames.source.units.seconds == pytest.approx(1 / 30, rel=1e-9)
    for index in (22, 3, 4, 17, 0, 23, 11):
        distances = np.abs(IMAGES - frames.load(index, index + 1).numpy()).mean((1, 2))
        assert distances.argmin() == index
        assert distances[index] < 4


@pytest.mark.parametrize("turn", [(90,), (180,), (-90,), (0, True), (90, True)])
def test_a_video_is_turned_as_a_player_would(tmp_path, turn):
    if not hasattr(av.VideoStream, "set_display_rotation"):
        pytest.skip("this release of av cannot write a rotation")
    expected = np.rot90(IMAGES[:2], turn[0] // 90, (1, 2))
    found = read(film(tmp_path / "a.mov", IMAGES[:2], "png", turn=turn)).load()
    np.testing.assert_array_equal(found, expected[..., ::-1] if turn[1:] else expected)


def test_frame_times_give_gaps_and_with_a_pixel_size_seconds(tmp_path, caplog):
    slots = [0, 1, 2, 4]
    path = film(tmp_path / "a.mkv", IMAGES[slots], slots=slots)
    for options, factor in (({}, 1), ({"pixel_size": 2}, 60), ({"pixel_size": 2, "dt": 0.5}, 4)):
        flow = assimilate(read(path, **options), HornSchunck())
        assert flow.u.mean((1, 2)).tolist() == pytest.approx([factor] * 4, rel=0.02)
    assert flow.time.tolist() == [0, 0.5, 1, 2]
    assert "gap in time from frame 2 to frame 3" in caplog.text


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.mp4", {}), ("a.mp4", {"movflags": "faststart"}), ("a.mkv", {}), ("a.avi", {})],
)
def test_a_cut_off_video_is_refused(tmp_path, name, options):
    path = film(tmp_path / name, IMAGES, codec="mpeg4", pixels="yuv420p", **options)
    path.write_bytes(path.read_bytes()[: int(0.7 * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name} cannot be read as a video"):
        read(path)


def test_a_playlist_under_the_name_of_a_video_is_not_followed(tmp_path):
    film(tmp_path / "other.mkv", IMAGES)
    (tmp_path / "a.mp4").write_text("ffconcat version 1.0\nfile other.mkv\n")
    with pytest.raises(InputError, match="cannot be read as a video"):
        read(tmp_path / "a.mp4")


def stripes(path, levels, pixels, colour_range):
    """Write these stored luma values, 16 columns of each, without loss."""
    kind = "u1" if pixels in ("yuv420p", "yuvj420p") else "<u2"
    with av.open(str(path), "w") as file:
        stream = file.add_stream("libx264", rate=25, options={"qp": "0"})
        stream.height, stream.width, stream.pix_fmt = 32, 16 * len(levels), pixels
        stream.codec_context.color_range = colour_range
        for number in range(2):
            frame = av.VideoFrame(stream.width, stream.height, pixels)
            frame.color_range = colour_range
            for plane, row in zip(frame.planes, [np.repeat(levels, 16), [90], [170]], strict=True):
                row = np.resize(row, plane.line_size // np.dtype(kind).itemsize).astype(kind)
                plane.update(np.tile(np.roll(row, 16 * number), plane.height).tobytes())
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return read(path).load(0, 1)[0, 5, 8::16].numpy()


@pytest.mark.parametrize("colour_range", [0, 1])
@pytest.mark.parametrize(("pixels", "scale"), [("yuv420p", 1), ("yuv420p10le", 4)])
def test_limited_range_is_stretched_and_not_clipped(tmp_path, pixels, scale, colour_range):
    levels = np.array([0, 8, 16, 126, 235, 245, 255, 100])
    found = stripes(tmp_path / "a.mp4", scale * levels, pixels, colour_range)
    np.testing.assert_allclose(found, (levels - 16) / 219 * (256 * scale - 1), atol=0.5)


def test_a_run_that_was_stopped_on_clipped_video_finds_its_checksums_again(tmp_path):
    stripes(tmp_path / "a.mp4", np.array([0, 8, 16, 126, 235, 245, 255, 100]), "yuv420p", 1)
    frames = read(tmp_path / "a.mp4")
    assert frames.load().min() < 0
    assert _frame_checksum(frames, 0) == _frame_checksum(read(frames.load().clamp(0, 255)), 0)


@pytest.mark.parametrize(("pixels", "scale"), [("yuvj420p", 1), ("yuv420p10le", 4)])
def test_full_range_is_kept_as_it_is(tmp_path, pixels, scale):
    levels = scale * np.array([0, 8, 16, 126, 235, 245, 255, 100])
    np.testing.assert_array_equal(stripes(tmp_path / "a.mp4", levels, pixels, 2), levels)


@pytest.mark.parametrize("colour_range", [0, 1, 2])
def test_packed_pixels_are_not_clipped_either(colour_range):
    luma = np.tile(np.array([0, 8, 16, 126, 235, 245, 255, 100], "uint8"), (8, 4))
    frame = av.VideoFrame.from_ndarray(np.dstack([luma, np.full_like(luma, 90)]), "yuyv422")
    frame.color_range = colour_range
    expected = luma if colour_range == 2 else (luma - 16.0) / 219 * 255
    np.testing.assert_allclose(pixels_of(frame), expected, atol=0.5)
