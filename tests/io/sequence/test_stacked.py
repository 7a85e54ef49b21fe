import numpy as np
import pytest
import tifffile
from scenes import drifting

from torchassim import InputError, read

PAIRS = np.stack([drifting(2, 1, frames=2, seed=seed, noise=2) for seed in range(3)])
STACKED = PAIRS.reshape(3, 96, 64)


def test_the_halves_of_each_file_are_a_pair(tmp_path, caplog):
    for number, image in enumerate(STACKED):
        tifffile.imwrite(tmp_path / f"{number}.tif", image)
    frames = read(tmp_path, pairs="stacked")
    assert frames.paired
    np.testing.assert_array_equal(frames.load(), PAIRS.reshape(6, 48, 64))
    assert not caplog.text


def test_start_counts_frames_and_stride_counts_pairs():
    np.testing.assert_array_equal(read(STACKED, pairs="stacked", start=4).load(), PAIRS[2])
    found = read(STACKED, pairs="stacked", stride=2).load()
    np.testing.assert_array_equal(found, PAIRS[::2].reshape(4, 48, 64))


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        (STACKED[:, 1:], {}, "even number of rows"),
        (STACKED, {"start": 1, "stop": 5}, "the bottom half of frame 0, the second frame"),
        (STACKED, {"pairs": "side"}, "true, false or stacked"),
    ],
)
def test_what_would_pair_the_wrong_halves_is_refused(images, options, message):
    with pytest.raises(InputError, match=message):
        read(images, **{"pairs": "stacked", **options})


def test_images_that_look_stacked_get_a_hint_unless_pairs_is_given(caplog):
    read(STACKED, pairs=False)
    assert not caplog.text
    assert not read(STACKED).paired
    assert "add pairs=stacked" in caplog.text
    with pytest.raises(InputError, match=r"holds 1 frame.*add pairs=stacked"):
        read(STACKED[:1])


@pytest.mark.parametrize("pattern", ["particles", "stripes", "lattice"])
def test_other_images_get_none(caplog, pattern):
    time, y, x = np.mgrid[:3, :96, :64]
    stripes = np.sin((x - time) * np.pi / 4)
    scenes = {"stripes": stripes, "lattice": stripes * np.sin(y * np.pi / 4)}
    read(scenes.get(pattern, drifting(2, 1, shape=(96, 64))))
    assert not caplog.text
