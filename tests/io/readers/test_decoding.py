import gzip
import io
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image

from torchassim import InputError, read
from torchassim.io.readers.decoding import unzipped

IMAGE = np.random.default_rng(0).integers(256, size=(64, 64), dtype="uint8")
PADDING = gzip.compress(bytes(2**23))
"""Members of a gzipped file may follow each other, so 384 of these unpack to 3 GB."""


def content(suffix):
    if suffix == "flo":
        return b"PIEH" + struct.pack("<2i", 64, 64) + bytes(8 * IMAGE.size)
    file = io.BytesIO()
    if suffix == "npy":
        np.save(file, IMAGE)
    elif suffix == "txt":
        file.write(b"x y u v\n" + b"".join(b"%d %d 1 2\n" % divmod(n, 9) for n in range(81)))
    else:
        Image.fromarray(IMAGE).save(file, Image.registered_extensions()[f".{suffix}"])
    return file.getvalue()


@pytest.mark.parametrize("suffix", ["pgm", "png", "bmp", "jpg", "gif", "tif", "flo", "npy", "txt"])
def test_a_small_image_that_unpacks_to_gigabytes_is_refused_early(tmp_path, suffix):
    for number in range(2):
        # Whatever unpacked it all would fail on the last bytes, with another message.
        data = gzip.compress(content(suffix)) + 384 * PADDING + b"not gzip"
        (tmp_path / f"{number}.{suffix}.gz").write_bytes(data)
    cause = {"flo": "is not a whole .flo file .its length", "txt": "holds (far )?more than"}
    message = f"0.{suffix}.gz {cause.get(suffix, 'holds far more than')}"
    with pytest.raises(InputError, match=message):
        read(tmp_path / "0.txt.gz" if suffix == "txt" else tmp_path).load()


@pytest.mark.parametrize("suffix", ["pgm", "png", "flo"])
def test_so_is_one_that_is_not_gzipped(tmp_path, suffix):
    for number in range(2):
        with (tmp_path / f"{number}.{suffix}").open("wb") as file:
            file.write(content(suffix))
            file.truncate(2**24)
    cause = "is not a whole .flo file" if suffix == "flo" else "holds far more than its header"
    with pytest.raises(InputError, match=f"0.{suffix} {cause}"):
        read(tmp_path).load()


@pytest.mark.parametrize("kind", ["pages", "imagej", "shaped", "pgm"])
def test_a_large_and_nearly_blank_file_is_unpacked_if_its_header_says_so(tmp_path, kind):
    file, stack = io.BytesIO(), np.zeros((20, 1024, 1024), "uint8")
    if kind == "pgm":
        Image.fromarray(stack.reshape(4096, -1)).save(file, "PPM")
    else:
        options = {"pages": {"metadata": None}, "imagej": {"imagej": True}, "shaped": {}}[kind]
        tifffile.imwrite(file, stack, **options)
    (tmp_path / "a.gz").write_bytes(gzip.compress(file.getvalue(), 1))
    with unzipped(tmp_path / "a.gz") as unpacked:
        assert unpacked.read() == file.getvalue()


def test_a_tiff_whose_samples_are_of_no_known_type_is_refused(tmp_path):
    tifffile.imwrite(
        path := tmp_path / "a.tif", np.ones((3, 24, 32), "f4"), photometric="minisblack"
    )
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["SampleFormat"].overwrite(77)
    with pytest.raises(InputError, match=r"a\.tif cannot be read"):
        read(path).load()
