import gzip

import pytest
from PIL import Image

from torchassim import InputError, read

GRIB = b"GRIB\0\0\0\2" + bytes(100)
FOLDER_CURE = "Give the folder that holds the files themselves"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.grib2", GRIB, "GRIB 2.*NetCDF"),
        ("gfs.t00z.f000", GRIB, "GRIB 2.*NetCDF"),
        ("a.nc", GRIB, "GRIB 2.*NetCDF"),
        ("a.grb.gz", gzip.compress(GRIB), "GRIB 2.*NetCDF"),
        ("a.seq", b"\xed\xfe\0\0" + bytes(100), "Norpix.*TIFF"),
        ("a.b16", b"PCO-" + bytes(100), "PCO.*TIFF"),
        ("a.zip", b"PK\3\4", "archive.*Unpack"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_known_format_is_named_with_its_export(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    for source in (tmp_path / name, tmp_path):
        with pytest.raises(InputError, match=f"{name} is .*{message}") as refusal:
            read(source)
        assert FOLDER_CURE not in str(refusal.value)


def test_a_preview_does_not_hide_it_and_it_does_not_hide_frames(folder):
    (folder / "a.seq").write_bytes(b"\xed\xfe\0\0")
    assert len(read(folder)) == 4
    for frame in sorted(folder.glob("*.png"))[1:]:
        frame.unlink()
    with pytest.raises(InputError, match="Norpix"):
        read(folder)


def test_another_folder_is_advised_only_if_it_holds_frames(tmp_path):
    (inner := tmp_path / "run" / "frames").mkdir(parents=True)
    (tmp_path / "notes.docx").write_bytes(b"PK")
    with pytest.raises(InputError, match=r"only notes\.docx, run\. Export"):
        read(tmp_path)
    Image.new("L", (8, 8)).save(inner / "0.png")
    with pytest.raises(InputError, match=f"{FOLDER_CURE}, such as .*frames"):
        read(tmp_path)
