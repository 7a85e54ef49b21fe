import av
import numpy as np
import pytest
from camera_files import field_coded, film
from scenes import drifting

from torchassim import HornSchunck, assimilate, read


def instants(u, v, count=8, **options):
    """Return images half a frame apart, of a flow in pixels per frame."""
    return drifting(u / 2, v / 2, frames=count, **options).clip(16, 235).round().astype("uint8")


def woven(images, first=0):
    frames = images[::2].copy()
    frames[:, 1 - first :: 2] = images[1::2, 1 - first :: 2]
    return frames


def write(path, frames, flag=None, **options):
    coding = {"x264-params": f"{flag}=1"} if flag else {}
    return film(path, frames, "libx264", "yuv420p", coding=coding, **options)


def flagged(path, frames, order):
    """FFmpeg takes the field order from the frames, which only a filter can set."""
    graph = av.filter.Graph()
    source = graph.add_buffer(None, *frames.shape[:0:-1], "gray", None, "1/30")
    graph.link_nodes(source, graph.add("setfield", order), graph.add("buffersink")).configure()
    with av.open(str(path), "w") as file:
        stream = file.add_stream("libx264", rate=30, options={"x264-params": "tff=1", "crf": "4"})
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:], "gray"
        for number, image in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(image, "gray")
            frame.pts = number
            graph.push(frame)
            file.mux(stream.encode(graph.pull()))
        file.mux(stream.encode())
    return path


def assert_shows(frames, images, first):
    """Each image must hold the lines of its own instant, in their places."""
    found = frames.load().numpy()
    assert found.shape == images.shape
    for number, (field, image) in enumerate(zip(found, images, strict=True)):
        lines = slice((first + number) % 2, None, 2)
        assert np.corrcoef(field[lines].ravel(), image[lines].ravel())[0, 1] > 0.99


@pytest.mark.parametrize("flag", ["tff", None])
@pytest.mark.parametrize("first", [0, 1])
def test_the_motion_gives_the_field_order_whatever_the_flag(tmp_path, caplog, first, flag):
    images = instants(3, 1.5)
    frames = read(write(tmp_path / "a.mts", woven(images, first), flag))
    assert_shows(frames, images, first)
    assert frames.times == [n / 2 for n in range(8)]
    assert "is interlaced" in caplog.text
    assert f"{['top', 'bottom'][first]} field first" in caplog.text


@pytest.mark.parametrize(("u", "v"), [(3, 1.5), (2, 0)])
def test_fields_give_the_flow_in_the_pixels_and_time_of_frames(tmp_path, u, v):
    path = write(tmp_path / "a.mts", woven(instants(u, v)), "tff")
    for options, factor in (({}, 1), ({"pixel_size": 2}, 60), ({"pixel_size": 2, "dt": 0.5}, 4)):
        flow = assimilate(read(path, stop=4, **options), HornSchunck())
        # A field that is half a line out of place would add 2 pixels a frame at the ends.
        means = flow.velocity[..., 6:-6, 6:-6].mean((2, 3)) / factor
        np.testing.assert_allclose(means, [[u, v]] * 4, atol=0.12)
    assert flow.time.tolist() == [0, 0.25, 0.5, 0.75]


@pytest.mark.parametrize("flag", ["tff", None])
@pytest.mark.parametrize("motion", [(3, 1.5), (0, 1), (0.4, 0), (12, 0), (0, 0)])
def test_progressive_frames_stay_whole_though_flagged(tmp_path, caplog, motion, flag):
    images = instants(*motion, noise=2)[::2]
    found = read(write(tmp_path / "a.mts", images, flag)).load().numpy()
    assert found.shape == images.shape
    assert np.abs(found - images).mean() < 1.5
    assert flag or "interlaced" not in caplog.text


@pytest.mark.parametrize("first", [0, 1])
def test_the_flag_gives_the_order_where_no_two_fields_match(tmp_path, first):
    images = np.stack([instants(0, 0, 1, shape=(96, 128), seed=seed)[0] for seed in range(12)])
    path = flagged(tmp_path / "a.mkv", woven(images, first), ["tff", "bff"][first])
    assert_shows(read(path), images, first)


def test_with_no_flag_either_the_frames_stay_whole_with_a_warning(tmp_path, caplog):
    images = np.stack([instants(0, 0, 1, shape=(96, 128), seed=seed)[0] for seed in range(8)])
    assert len(read(write(tmp_path / "a.mkv", woven(images)))) == 4
    assert "a.mkv may be interlaced" in caplog.text


@pytest.mark.parametrize("timed_fields", [True, False])
def test_a_camcorder_may_store_each_field_as_a_picture(tmp_path, timed_fields):
    images = instants(3, 1, 12, shape=(32, 32))
    frames = read(field_coded(tmp_path / "a.mts", woven(images), timed_fields), pixel_size=1)
    assert_shows(frames, images, first=0)
    assert frames.scene.units.time_axis.values[:3] == pytest.approx([0, 0.02, 0.04])


def test_fields_are_split_before_the_video_is_turned(tmp_path):
    if not hasattr(av.VideoStream, "set_display_rotation"):
        pytest.skip("this release of av cannot write a rotation")
    frames = woven(instants(3, 1.5))
    plain = read(write(tmp_path / "a.mp4", frames, "tff")).load()
    turned = read(write(tmp_path / "b.mp4", frames, "tff", turn=(90,))).load()
    np.testing.assert_array_equal(turned, np.rot90(plain, 1, (1, 2)))
