import numpy as np
import pytest
import tifffile
from PIL import Image

from torchassim import InputError, read

INDICES = np.random.default_rng(0).choice([0, 3, 7, 90, 255], (3, 16, 20)).astype("uint8")
GREY = np.arange(256)
RADAR = np.where(GREY == 7, 0, 255 - GREY)
"""Index 0 is white, and 7 is as black as 255."""


def pictures(levels):
    for indices in INDICES:
        picture = Image.fromarray(indices)
        picture.putpalette(levels.repeat(3).astype("uint8").tobytes())
        yield picture


def write_each(folder, levels, suffix="gif"):
    for number, picture in enumerate(pictures(levels)):
        picture.save(folder / f"{number}.{suffix}", optimize=False)
    return folder


@pytest.mark.parametrize("levels", [RADAR, GREY], ids=["radar", "grey"])
@pytest.mark.parametrize("suffix", ["png", "gif", "bmp", "tif"])
def test_missing_index_hides_those_indices_and_no_others(tmp_path, suffix, levels):
    found = read(write_each(tmp_path, levels, suffix), missing_index=[255, 3]).load()
    expected = np.where(np.isin(INDICES, [255, 3]), np.nan, levels[INDICES])
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("levels", [255 - GREY, GREY], ids=["radar", "grey"])
@pytest.mark.parametrize("suffix", ["gif", "png", "tif"])
def test_each_page_of_one_file_has_its_indices(tmp_path, suffix, levels):
    first, *rest = pictures(levels)
    first.save(tmp_path / f"a.{suffix}", save_all=True, append_images=rest, optimize=False)
    found = read(tmp_path / f"a.{suffix}", missing_index=255).load()
    np.testing.assert_array_equal(found, np.where(INDICES == 255, np.nan, levels[INDICES]))


def test_missing_stays_a_brightness(tmp_path):
    found = read(write_each(tmp_path, RADAR), missing=255).load()
    np.testing.assert_array_equal(found.isnan(), INDICES == 0)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_missing_index_is_refused_without_a_palette(tmp_path, suffix):
    for number, image in enumerate(INDICES):
        path = tmp_path / f"{number}.{suffix}"
        tifffile.imwrite(path, image) if suffix == "tif" else Image.fromarray(image).save(path)
    with pytest.raises(InputError, match=rf"0.{suffix} has no palette.*missing=\[255\]"):
        read(tmp_path, missing_index=255)


@pytest.mark.parametrize(
    ("levels", "missing", "warning"),
    [
        (RADAR, 255, "hides index 0 of the palette. To hide an index, give missing_index=255"),
        (RADAR, 0, "hides the indices 7, 255 of the palette"),
        (RADAR, 252, None),
        (GREY, 255, None),
    ],
)
def test_a_brightness_that_looks_like_an_index_is_pointed_out(
    tmp_path, caplog, levels, missing, warning
):
    read(write_each(tmp_path, levels), missing=missing)
    assert warning in caplog.text if warning else not caplog.text
