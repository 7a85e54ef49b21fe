import gzip

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from torchassim import InputError, read


def loaded(*arguments, **options):
    return read(*arguments, **options).load().numpy()


def save_palette(path, image):
    shuffle = np.random.default_rng(0).permutation(256).astype("uint8")
    picture = Image.fromarray(shuffle[image])
    picture.putpalette(np.argsort(shuffle).repeat(3).astype("uint8").tobytes())
    picture.save(path)


def save_gzipped(path, image):
    Image.fromarray(image).save(path, "PPM")
    path.write_bytes(gzip.compress(path.read_bytes()))


def colour(image):
    return np.stack([image] * 3, -1)


WRITERS = {
    "grey.BMP": (1, lambda path, image: Image.fromarray(image).save(path)),
    "colour.png": (1, lambda path, image: Image.fromarray(colour(image)).save(path)),
    "deep.png": (16, lambda path, image: Image.fromarray(16 * image.astype("u2")).save(path)),
    "palette.gif": (1, save_palette),
    "palette.tif": (1, save_palette),
    "zipped.pgm.gz": (1, save_gzipped),
    "lzw.tif": (1, lambda path, image: Image.fromarray(image).save(path, compression="tiff_lzw")),
    "big.tiff": (16, lambda path, image: tifffile.imwrite(path, 16 * image.astype(">u2"))),
    "rgb.tif": (16, lambda path, image: tifffile.imwrite(path, 16 * colour(image).astype("u2"))),
    "float.tif": (0.5, lambda path, image: tifffile.imwrite(path, image.astype("f4") / 2)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_grey_levels_at_full_depth(tmp_path, images, name):
    scale, write = WRITERS[name]
    for number, image in enumerate(images):
        write(tmp_path / f"{number}_{name}", image)
    np.testing.assert_allclose(loaded(tmp_path), scale * images.astype(float), atol=1e-3)


def test_folders_globs_stacks_and_arrays_agree(folder, tmp_path, images):
    np.save(tmp_path / "stack.npy", images)
    tifffile.imwrite(tmp_path / "stack.tif", images, photometric="minisblack")
    files = [folder, folder / "im*.png", tmp_path / "stack.npy", tmp_path / "stack.tif"]
    for source in [*files, images, list(images), torch.from_numpy(images), colour(images)]:
        np.testing.assert_allclose(loaded(source), images, atol=1e-3)


def test_frames_are_chosen_as_by_a_slice(folder, images):
    np.testing.assert_array_equal(loaded(folder, start=-3, stride=2), images[-3::2])


def test_stray_files_are_passed_over_and_an_odd_image_is_named(folder, images, caplog):
    for name in ("Thumbs.db", "._im8.png", "camera.cih"):
        (folder / name).write_text("not a frame")
    Image.fromarray(images[0]).save(folder / "calibration.png")
    np.testing.assert_array_equal(loaded(folder), images)
    assert "calibration.png" in caplog.text


@pytest.mark.parametrize("names", ["a b c d", "x_a x_b x_c x_d", "t0.5 t1.0 t1.5 t10.0"])
def test_frames_need_not_be_numbered_from_one(tmp_path, images, names):
    for name, image in zip(names.split(), images, strict=True):
        Image.fromarray(image).save(tmp_path / f"{name}.png")
    np.testing.assert_array_equal(loaded(tmp_path), images)


def test_decimals_in_names_are_ordered_by_value(tmp_path, images):
    for name, image in zip(("t0.25", "t0.5", "t0.75", "t1.0"), images, strict=True):
        Image.fromarray(image).save(tmp_path / f"{name}.png")
    np.testing.assert_array_equal(loaded(tmp_path), images)


def test_counters_after_a_dot_are_ordered_by_value(tmp_path, images):
    for name, image in zip(("run1.8", "run1.9", "run1.10", "run1.11"), images, strict=True):
        Image.fromarray(image).save(tmp_path / f"{name}.png")
    np.testing.assert_array_equal(loaded(tmp_path), images)


def test_a_gap_in_the_numbering_is_reported(folder, caplog):
    (folder / "im11.png").rename(folder / "im12.png")
    read(folder)
    assert "from im10.png to im12.png" in caplog.text


@pytest.mark.parametrize("white", [True, np.uint8(1), np.uint8(255)])
def test_masks_read_alike_and_are_not_frames(folder, white):
    fluid = np.arange(64) < 40 + np.zeros((48, 1))
    Image.fromarray(fluid * white).save(folder / "im0.png")
    frames = loaded(folder, mask=folder / "im0.png")
    assert len(frames) == 4
    assert (np.isnan(frames) == ~fluid).all()


def test_masked_array_values_are_unseen(images):
    assert (np.isnan(loaded(np.ma.masked_greater(images, 200))) == (images > 200)).all()


def rename_to_pairs(folder):
    for old, new in zip(range(8, 12), ("1A", "1B", "2A", "2B"), strict=True):
        (folder / f"im{old}.png").rename(folder / f"im{new}.png")


def cut_off(path):
    path.write_bytes(path.read_bytes()[:300])


def copy(folder, *names):
    for name in names:
        Image.open(folder / "im8.png").save(folder / name)


FAULTS = {
    "im9.png cannot be read": lambda folder: cut_off(folder / "im9.png"),
    "im10.png cannot be read": lambda folder: (folder / "im10.png").write_text(""),
    "im11.png is 9x12 pixels": lambda folder: Image.new("L", (9, 12)).save(folder / "im11.png"),
    "frames holds 1 frame": lambda folder: [path.unlink() for path in folder.glob("im[19]*")],
    "frames holds no file": lambda folder: [path.unlink() for path in folder.iterdir()],
    "frames does not exist": lambda folder: folder.rename(folder.with_name("moved")),
    "more than one series": lambda folder: copy(folder, "top1.png", "top2.png"),
    "one frame in two formats": lambda folder: copy(folder, "im8.bmp"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_folder_gets_a_message_that_names_the_cause(folder, message):
    FAULTS[message](folder)
    with pytest.raises(InputError, match=message):
        read(folder)


def test_one_double_frame_pair_can_be_picked(folder, images):
    rename_to_pairs(folder)
    np.testing.assert_array_equal(loaded(folder, start=2, stop=4), images[2:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stride": 0}, "stride=0"),
        ({"start": 1.5}, "start=1.5"),
        ({"start": 3}, "leave 1"),
        ({"mask": np.ones((5, 5))}, r"mask has shape \(5, 5\)"),
        ({"ignore": np.zeros((48, 64))}, "ignore is black all over"),
        ({"mask": "absent.png"}, "absent.png is not a file"),
    ],
)
def test_a_bad_option_is_named(images, options, message):
    with pytest.raises(InputError, match=message):
        read(images, **options)


@pytest.mark.parametrize("content", [np.zeros((20, 20)), np.array([{}]), np.zeros((3, 9, 9), "c8")])
def test_a_npy_file_that_is_not_frames_is_named(tmp_path, content):
    np.save(tmp_path / "odd.npy", content)
    with pytest.raises(InputError, match=r"odd\.npy"):
        read(tmp_path / "odd.npy")
