"""Images from a user's own source, and from readers that other packages add."""

import shutil
import sys

import pytest
import torch
from jobs import configured, run_into
from scenes import drifting
from torch.testing import assert_close

import torchassim
from torchassim import HornSchunck, InputError, Recording, assimilate, read
from torchassim.run.checkpoint.fingerprint import differences, fingerprint_of
from torchassim.run.job import Job

IMAGES = drifting(1, -0.5, frames=4, shape=(32, 32))
PLUGIN = """
import numpy as np, torchassim, xarray

def frames(files):
    return np.concatenate([np.fromfile(file, "f4").reshape(-1, 32, 32) for file in files])

def plain(files, options):
    return torchassim.Recording(list(frames(files)))

def calibrated(files, options):
    images = frames(files)[options.select.get("camera", 0):]
    return torchassim.Recording(images, timestamps=np.arange(len(images)) / 50, pixel_size=1e-3)

def mapped(files, options):
    axes = {name: (name, 2.0 * np.arange(32), {"units": "km"}) for name in "yx"}
    return xarray.DataArray(frames(files), axes, ("time", "y", "x"))

def choosy(files, options):
    return plain(files, options)

choosy.recognises = lambda path: path.stat().st_size % 4096 == 0
nonsense = lambda files, options: 42
failing = lambda files, options: 1 / 0
empty_frames = lambda files, options: torchassim.Recording([None, None])
"""


class Lazy:
    def __init__(self, images):
        self.images, self.asked = images, []

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        self.asked.append(index)
        return self.images[index]


def test_a_recording_is_read_only_as_it_is_needed_and_gives_the_flow_of_its_array():
    lazy = Lazy(IMAGES)
    frames = read(Recording(lazy))
    assert lazy.asked == [0, 3]
    assert_close(frames.load(), torch.from_numpy(IMAGES))
    flows = [assimilate(source, HornSchunck(warps=1)) for source in (Recording(lazy), IMAGES)]
    assert_close(flows[0].velocity, flows[1].velocity)


def test_timestamps_and_pixel_size_give_the_units_and_the_times_of_the_result():
    recording = Recording(IMAGES[[0, 1, 3]], timestamps=[10, 10.5, 11.5], pixel_size=0.01)
    flow = assimilate(read(recording, y_axis="up"), HornSchunck())
    assert flow.time.tolist() == [10, 10.5, 11.5]
    assert [flow.u.median(), flow.v.median()] == pytest.approx([0.02, 0.01], rel=0.1)
    units = read(recording, times="even", dt=2, pixel_size=3).scene.units
    assert_close(units.jacobian[..., 0, 0] / units.seconds, 1.5 * torch.eye(2).double())


@pytest.mark.parametrize(
    ("images", "options", "cause"),
    [
        (iter(IMAGES), {}, "cannot be read by number"),
        (IMAGES, {"timestamps": [0, 1, 1, 2]}, "4 rising numbers"),
        (IMAGES, {"timestamps": [0, 1]}, "4 rising numbers"),
        (IMAGES, {"pixel_size": -1}, "pixel_size"),
        ([], {"timestamps": []}, "holds 0 frames"),
        ([IMAGES[0], IMAGES[1, 1:], IMAGES[2]], {"name": "Run 7"}, "Run 7: frame 1 has shape"),
        ({0: IMAGES[0], 5: IMAGES[1]}, {}, r"frame 1 cannot be read \(KeyError"),
    ],
)
def test_a_faulty_recording_is_refused_with_the_cause(images, options, cause):
    with pytest.raises(InputError, match=cause):
        read(Recording(images, **options)).load()


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a distribution with these entry points on the path."""

    def installed(*entries):
        info = tmp_path / "site" / "acme-1.0.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text("\n".join(["[torchassim.readers]", *entries]))
        (info.parent / "acme.py").write_text(PLUGIN)
        monkeypatch.syspath_prepend(info.parent)

    yield installed
    sys.modules.pop("acme", None)


@pytest.fixture
def film(tmp_path):
    (tmp_path / "film").mkdir()
    IMAGES.tofile(tmp_path / "film" / "run.CAM")
    return tmp_path / "film" / "run.CAM"


@pytest.mark.parametrize("name", ["cam", ".Cam"])
def test_a_plugin_reads_a_file_a_glob_and_a_folder_with_a_preview(name, install, film, folder):
    install(f"{name} = acme:calibrated")
    shutil.copy(folder / "im8.png", film.parent / "preview.png")
    for source in (film, film.parent, film.parent / "r*"):
        assert_close(read(source).load(), torch.from_numpy(IMAGES))
    frames = read(film, select={"camera": 1})
    assert (len(frames), frames.scene.units.names[0]) == (3, "metres per second")


def test_the_names_of_a_plugin_s_files_tell_their_times(install, tmp_path):
    install("cam = acme:plain")
    for number, image in zip((8, 9, 11, 12), IMAGES, strict=True):
        image.tofile(tmp_path / f"im{number}.cam")
    assert read(tmp_path).times == [0, 1, 3, 4]


def test_a_plugin_gives_a_map_as_an_xarray_object(install, film):
    install("cam = acme:mapped")
    assert read(film).scene.units.jacobian.abs().max() == pytest.approx(2000)


def test_a_plugin_is_listed_but_not_imported_for_other_input(install, film, folder, tmp_path):
    install("raw = acme:plain")
    (folder / "settings.raw").touch()
    assert len(read(folder)) == 4
    for source in (film, film.parent):
        with pytest.raises(InputError, match=r"ends? in .*\.png, .*\.raw, "):
            read(source)
    assert "acme" not in sys.modules


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ("acme_absent:plain", "cannot be loaded.*ModuleNotFoundError"),
        ("acme:absent", "cannot be loaded.*AttributeError"),
        ("acme", "cannot be loaded.*no function"),
        ("acme:nonsense", "cannot read .*run.CAM.*returned int"),
        ("acme:failing", "cannot read .*run.CAM.*ZeroDivisionError"),
        ("acme:empty_frames", "frame 0 holds values of type object"),
    ],
)
def test_a_faulty_plugin_is_named_and_breaks_no_other_input(target, cause, install, film, folder):
    install(f"cam = {target}", f"png = {target}")
    with pytest.raises(InputError, match=f"plug-in {target} of the package acme.*{cause}"):
        read(film)
    assert len(read(folder)) == 4


@pytest.mark.parametrize("entry", ["dat = acme:plain", "dat = acme:choosy"])
def test_a_plugin_shares_a_suffix_with_a_built_in_format(entry, install, film, tmp_path):
    install(entry)
    table = tmp_path / "field.dat"
    table.write_text("\n".join(f"{x} {y} 1 2" for y in range(9) for x in range(9)))
    assert read(table).vectors is not None
    assert_close(read(film.rename(film.with_suffix(".dat")).parent).load(), torch.tensor(IMAGES))


def test_a_plugin_that_recognises_a_file_comes_before_the_built_in_reader(install, film, folder):
    install("png = acme:choosy", "cam = acme:choosy")
    assert read(shutil.copy(film, film.with_suffix(".png"))).shape == (32, 32)
    assert read(folder).shape == (48, 64)
    film.write_text("other")
    with pytest.raises(InputError, match="not recognised by the reader plug-in acme:choosy"):
        read(film)


def test_the_command_runs_on_a_plugin_s_file_and_knows_it_by_its_frames(install, film, tmp_path):
    install("cam = acme:calibrated")
    run_into(tmp_path / "out", f"input={film.parent}")
    assert torchassim.open(tmp_path / "out").u.median() == pytest.approx(0.05, rel=0.1)

    def fingerprint():
        return fingerprint_of(Job.from_config(configured(f"input={film}")), 1, {})

    before = fingerprint()
    assert differences(before, fingerprint()) == []
    IMAGES[[0, 1, 3, 2]].tofile(film)
    assert "frame 2 of the input" in differences(before, fingerprint())[0]
