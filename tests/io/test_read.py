import gzip
import struct
import zlib
from dataclasses import replace

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from torchassim import HornSchunck, InputError, assimilate, read
from torchassim.io.readers.images import ImageFiles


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


def save_deep_pgm(path, image):
    header = b"P5\n# a comment\n64 48\n4095\n"
    path.write_bytes(header + (16 * image.astype("u2")).astype(">u2").tobytes())


def save_gzipped_tiff(path, image):
    Image.fromarray(image).save(path, "TIFF", compression="tiff_lzw")
    path.write_bytes(gzip.compress(path.read_bytes()))


def tiff(factor, kind, **options):
    return factor, lambda path, image: tifffile.imwrite(
        path, factor * image.astype(kind), **options
    )


WRITERS = {
    "twelve.pgm": (16, save_deep_pgm),
    "zipped.TIF.gz": (1, save_gzipped_tiff),
    "packed.tif": tiff(16, "u2", bitspersample=12),
    "swapped.tif": tiff(16, "u2", byteorder=">", compression="lzw", predictor=True),
    "tiled.tif": tiff(0.5, "f4", compression="zstd", predictor=True, tile=(16, 16)),
    "wide.tif": tiff(2**24, "u4"),
    "rgba.png": (1, lambda path, image: Image.fromarray(image).convert("RGBA").save(path)),
    "alpha.png": (1, lambda path, image: Image.fromarray(image).convert("LA").save(path)),
    "deep_rgb.png": (16, lambda p, image: imagecodecs.imwrite(p, 16 * colour(image).astype("u2"))),
    "misnamed.jpg": (1, lambda path, image: Image.fromarray(image).save(path, "PNG")),
    "array.npy": (1, np.save),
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
    np.testing.assert_array_equal(loaded(tmp_path), scale * images.astype(float))


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp", "pbm"])
def test_one_bit_is_black_and_white(tmp_path, images, suffix):
    for number, image in enumerate(images):
        Image.fromarray(image > 60).save(tmp_path / f"{number}.{suffix}")
    np.testing.assert_array_equal(loaded(tmp_path), images > 60)


def test_a_tiff_that_counts_from_white_is_turned_round(tmp_path, images):
    tifffile.imwrite(tmp_path / "a.tif", 255 - images, photometric="miniswhite", metadata=None)
    np.testing.assert_array_equal(loaded(tmp_path / "a.tif"), images)


@pytest.mark.parametrize("axes", ["TCYX", "ZCYX"])
def test_a_stack_with_channels_needs_a_choice(tmp_path, images, axes):
    path, both = tmp_path / "stack.tif", np.stack([images[::-1], images], 1)
    tifffile.imwrite(path, both, imagej=True, metadata={"axes": axes})
    with pytest.raises(InputError, match=r"\+select.C=INDEX, with 0 to 1"):
        read(path)
    np.testing.assert_array_equal(loaded(path, select={"C": 1}), images)


def test_a_stack_that_describes_only_its_first_page_is_read_whole(tmp_path, images):
    deep = images.astype("u2")
    tifffile.imwrite(tmp_path / "big.tif", deep, imagej=True, truncate=True, byteorder=">")
    np.testing.assert_array_equal(loaded(tmp_path / "big.tif"), images)


@pytest.mark.parametrize("share", [0.55, 0.9])
@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "pgm", "gif", "tif", "pgm.gz"])
def test_a_cut_off_image_is_refused_before_any_is_used(tmp_path, images, suffix, share):
    for number, image in enumerate(images):
        path = tmp_path / f"im{number}.{suffix}"
        save_gzipped(path, image) if "gz" in suffix else Image.fromarray(image).save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"im3.{suffix} cannot be read.*replace the file"):
        read(tmp_path)


@pytest.mark.parametrize("share", [0.55, 0.76, 0.9])
@pytest.mark.parametrize("kind", ["tifffile", "pillow", "gif"])
def test_a_cut_off_stack_is_not_taken_for_a_short_one(tmp_path, images, kind, share):
    path = tmp_path / ("stack.gif" if kind == "gif" else "stack.tif")
    first, *rest = map(Image.fromarray, images)
    if kind == "tifffile":
        tifffile.imwrite(path, images, photometric="minisblack")
    else:
        first.save(path, save_all=True, append_images=rest)
    np.testing.assert_array_equal(loaded(path), images)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="cannot be read"):
        read(path)


@pytest.mark.parametrize("suffix", ["png", "pgm", "bmp", "tif"])
def test_a_header_that_claims_a_huge_frame_is_refused(tmp_path, images, suffix):
    path, side = tmp_path / f"0.{suffix}", 60_000
    Image.fromarray(images[0]).save(path)
    data = bytearray(path.read_bytes())
    if suffix == "png":
        data[16:24] = struct.pack(">II", side, side)
        data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    elif suffix == "bmp":
        data[18:26] = struct.pack("<ii", side, side)
    elif suffix == "tif":
        data[18:22] = data[30:34] = struct.pack("<I", side)
    for name in "01":
        path.with_stem(name).write_bytes(bytes(data).replace(b"64 48", b"60000 60000"))
    with pytest.raises(InputError, match="claims frames of 60000x60000 pixels, and the limit is"):
        read(tmp_path)


def test_each_file_is_decoded_once_to_find_repeats_once_in_the_run_and_few_are_held(
    tmp_path, monkeypatch
):
    noise = np.random.default_rng(0).integers(0, 255, (30, 16, 16), dtype="u1")
    for number, image in enumerate(noise):
        Image.fromarray(image).save(tmp_path / f"{number}.png")
    decoded, decode = [], ImageFiles.__getitem__
    monkeypatch.setattr(ImageFiles, "__getitem__", lambda s, n: decoded.append(n) or decode(s, n))
    monkeypatch.setattr("torchassim.io.scene._PIXELS_KEPT", 0)
    frames = replace(read(tmp_path), room=4 * 16 * 16)
    assert decoded[:30] == list(range(30))
    assert len(decoded) <= 30 + 7  # These are looked at for no-data codes and stacked pairs.
    decoded.clear()
    assimilate(frames, HornSchunck(warps=1))
    assert decoded == list(range(30))
    frames.load(0, 1)
    assert decoded[30:] == [0]


def test_a_glob_takes_brackets_as_typed_and_leaves_a_mask_out(folder, images):
    folder = folder.rename(folder.with_name("run [1]"))
    Image.fromarray(images[0]).save(folder / "mask.png")
    np.testing.assert_array_equal(loaded(folder / "*.png"), images)
    np.testing.assert_array_equal(loaded(folder / "im[89].png"), images[:2])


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


@pytest.mark.parametrize("white", [True, np.uint8(1), np.uint8(255)])
def test_masks_read_alike_and_are_not_frames(folder, white):
    fluid = np.arange(64) < 40 + np.zeros((48, 1))
    Image.fromarray(fluid * white).save(folder / "im0.png")
    frames = loaded(folder, mask=folder / "im0.png")
    assert len(frames) == 4
    assert (np.isnan(frames) == ~fluid).all()


def test_a_boolean_mask_from_tifffile_is_not_turned_round(tmp_path, images):
    fluid = np.arange(64) < 40 + np.zeros((48, 1))
    tifffile.imwrite(tmp_path / "mask.tif", fluid)
    assert (np.isnan(loaded(images, mask=tmp_path / "mask.tif")) == ~fluid).all()


@pytest.mark.parametrize("form", ["array", "folder", "among the frames"])
def test_each_frame_can_have_its_own_masks(folder, images, form):
    columns = np.arange(64) + np.zeros((4, 48, 1))
    fluid, visible = columns < 50 + np.arange(4)[:, None, None], columns != 7
    visible[2] = False
    mask, where = fluid, folder if form == "among the frames" else folder / "walls"
    if form != "array":
        where.mkdir(exist_ok=True)
        for number, image in enumerate(fluid):
            Image.fromarray(image).save(where / f"wall{number}.png")
        mask = where / "wall*.png"
    flow = assimilate(read(folder, start=1, mask=mask, ignore=visible), HornSchunck())
    assert (flow.flag.numpy() == np.where(fluid, ~visible, 2)[1:]).all()
    assert (flow.u.isnan().numpy() == ~fluid[1:]).all()


def test_missing_values_are_unseen_in_grey_and_in_colour(images):
    for source in (images, colour(images)):
        assert (np.isnan(loaded(source, missing=[255, 10])) == np.isin(images, [255, 10])).all()


def test_masked_array_values_are_unseen(images):
    assert (np.isnan(loaded(np.ma.masked_greater(images, 200))) == (images > 200)).all()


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stride": 0}, "stride=0"),
        ({"start": 1.5}, "start=1.5"),
        ({"start": 3}, "leave 1"),
        ({"mask": np.ones((5, 5))}, r"mask has shape \(5, 5\)"),
        ({"ignore": np.zeros((48, 64))}, "ignore is black all over"),
        ({"mask": np.ones((3, 48, 64))}, "holds 3 masks"),
        ({"missing": "a.png"}, "an image goes in ignore"),
        ({"dt": -1}, "dt=-1"),
        ({"pixel_size": 0}, "pixel_size=0"),
        ({"y_axis": "left"}, "down or up"),
        ({"spacing": 0}, "spacing=0"),
        ({"roi": [40, 0, 30, 30]}, "within the 64x48 pixels"),
        ({"times": [0, 1, 1, 2]}, "4 rising numbers"),
        ({"pairs": True, "stop": 3}, "even number"),
        ({"variable": "sst"}, "not NetCDF"),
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
