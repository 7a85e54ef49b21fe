import numpy as np
import pytest
from camera_files import film, mraw, photron_header
from PIL import Image

from torchassim import InputError, read


def counts(bits, shape=(4, 9, 16)):
    return np.random.default_rng(0).integers(2**bits, size=shape)


def rate_of(source):
    return 1 / read(source, pixel_size=1).scene.units.time_axis.seconds


@pytest.mark.parametrize("header", ["beam.cih", "beam.cihx", "beam.CIH"])
@pytest.mark.parametrize(("bits", "depth"), [(8, 8), (12, 12), (16, 12)])
def test_the_frames_the_header_or_the_folder_may_be_named(tmp_path, header, bits, depth):
    mraw(tmp_path / header, counts(depth), bits, depth=depth)
    for source in (tmp_path, tmp_path / header, tmp_path / "beam.mraw"):
        np.testing.assert_array_equal(read(source).load(), counts(depth))
        assert rate_of(source) == pytest.approx(50_000)


def test_effective_bits_on_the_higher_side_give_the_same_counts(tmp_path):
    header = mraw(tmp_path / "a.cihx", 16 * counts(12), side="Higher")
    np.testing.assert_array_equal(read(header).load(), counts(12))


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_colour_becomes_luminance(tmp_path, bits):
    colours = counts(bits, (2, 9, 16, 3))
    found = read(mraw(tmp_path / "a.cih", colours, bits, colour="Color", depth=bits)).load()
    np.testing.assert_allclose(found, colours @ [0.299, 0.587, 0.114], rtol=1e-6)


def test_frames_that_were_saved_in_steps_are_further_apart(tmp_path, caplog):
    assert rate_of(mraw(tmp_path / "a.cih", counts(12), step=10)) == pytest.approx(5000)
    assert not caplog.text
    assert rate_of(mraw(tmp_path / "b.cihx", counts(12), step=2500)) == pytest.approx(50_000)
    assert "do not fit in the 400 recorded" in caplog.text


@pytest.mark.parametrize("suffix", ["tif", "bmp"])
def test_a_header_beside_images_leaves_them_readable_and_gives_their_rate(tmp_path, suffix):
    header = photron_header(tmp_path / "C001S0001.cih", (4, 9, 16), kind=suffix, bits=8)
    for number, image in enumerate(counts(8).astype("uint8"), start=1):
        Image.fromarray(image).save(tmp_path / f"C001S0001{number:06}.{suffix}")
    for source in (tmp_path, header):
        np.testing.assert_array_equal(read(source).load(), counts(8))
    assert rate_of(header) == pytest.approx(50_000)


def test_a_header_beside_a_video_replaces_the_rate_of_playback(tmp_path):
    path = film(tmp_path / "a.avi", counts(8).astype("uint8"))
    header = photron_header(tmp_path / "a.cihx", (4, 9, 16), kind="Avi", bits=8)
    assert [rate_of(source) for source in (tmp_path, path, header)] == pytest.approx([50_000] * 3)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"count": 5}, "a.mraw has the size of 4 frames, but a.cih states 5. It is cut off"),
        ({"count": 2}, "a.mraw has the size of 4 frames.*holds more than is stated"),
        ({"rows": 60_000, "columns": 60_000}, "a.cih claims frames of 60000x60000.*the limit"),
        ({"rows": "many"}, "a.cih cannot be read.*Image Height is 'many'"),
        ({"rows": 0}, "a.cih claims frames of 16x0"),
    ],
)
def test_a_header_that_does_not_fit_is_refused(tmp_path, stated, message):
    with pytest.raises(InputError, match=message):
        read(mraw(tmp_path / "a.cih", counts(12), **stated))


@pytest.mark.parametrize(("lost", "cure"), [("a.cihx", "a.cihx or a.cih"), ("a.mraw", "a.mraw")])
def test_one_file_without_the_other_is_refused(tmp_path, lost, cure):
    mraw(tmp_path / "a.cihx", counts(12))
    (tmp_path / lost).unlink()
    with pytest.raises(InputError, match=f"{cure}, in the same folder"):
        read(tmp_path)
