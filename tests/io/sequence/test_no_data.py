import numpy as np
import pytest
from PIL import Image
from scenes import drifting

from torchassim import read

IMAGES = drifting(2, 1, frames=4).clip(0, 250).round()
LEFT = np.arange(64) < 16


@pytest.mark.parametrize("value", [255, 65535, -9999])
def test_a_fixed_region_of_an_extreme_value_is_pointed_out_until_it_is_hidden(caplog, value):
    images = np.where(LEFT, value, IMAGES)
    read(images, missing=value)
    read(images, ignore=np.broadcast_to(~LEFT, (48, 64)))
    read(images, roi=[16, 0, 48, 48])
    assert not caplog.text
    read(images)
    assert f"25% of The array keeps the value {value} in every frame" in caplog.text
    assert f"add missing={value}." in caplog.text


def test_in_a_palette_image_the_cure_is_missing_index(tmp_path, caplog):
    for number, indices in enumerate(np.where(LEFT, 255, IMAGES).astype("uint8")):
        picture = Image.fromarray(indices)
        picture.putpalette((np.arange(256) % 255).repeat(3).astype("uint8").tobytes())
        picture.save(tmp_path / f"{number}.png")
    read(tmp_path, missing_index=255)
    assert not caplog.text
    read(tmp_path)
    assert "add missing_index=255." in caplog.text


@pytest.mark.parametrize(
    "images",
    [
        np.where(LEFT, 0, IMAGES),
        np.where(LEFT, 255, 255 - (IMAGES - 60).clip(0)),
        np.where(np.arange(64) < 16 + 3 * np.arange(4)[:, None, None], 255, IMAGES),
        np.where(np.arange(64) < 2, 255, IMAGES),
    ],
    ids=["a black band", "shadows on white", "a saturated front", "a line of glare"],
)
def test_ordinary_scenes_give_no_warning(caplog, images):
    read(images)
    assert not caplog.text
