import struct

import numpy as np
import pytest
import xarray

import torchassim
from torchassim.flow import concatenate
from torchassim.io.truth import read_truth
from torchassim.io.writers.netcdf import FlowWriter

VELOCITY = np.random.default_rng(0).normal(size=(4, 2, 48, 64)).astype("f4")


def test_pieces_written_in_turn_open_as_one_flow(tmp_path, images):
    fluid = np.arange(64) < 50 + np.zeros((48, 1))
    pieces = [
        torchassim.assimilate(
            torchassim.read(images, start=start, stop=start + 2, mask=fluid),
            torchassim.HornSchunck(),
        )
        for start in (0, 2)
    ]
    writer = FlowWriter(tmp_path / "flow.nc")
    for piece in pieces:
        writer.append(piece)
    assert not (tmp_path / "flow.nc").exists()
    writer.finish()
    stored = xarray.load_dataset(tmp_path / "flow.nc")
    xarray.testing.assert_identical(stored, concatenate(pieces).to_xarray())
    assert stored.attrs["format_version"] == 1
    assert set(stored.data_vars) == {"u", "v", "vorticity", "divergence", "flag"}
    assert stored.u.dims == ("time", "y", "x")


def write_truth(folder, kind):
    if kind == "npy":
        np.save(folder / "truth.npy", VELOCITY)
    elif kind == "nc":
        dims = ("time", "y", "x")
        data = xarray.Dataset({"u": (dims, VELOCITY[:, 0]), "v": (dims, VELOCITY[:, 1])})
        data.transpose("x", "time", "y").to_netcdf(folder / "truth.nc")
    else:
        for number, record in enumerate(VELOCITY, start=8):
            header = struct.pack("<fii", 202021.25, 64, 48)
            (folder / f"{number}.flo").write_bytes(header + record.transpose(1, 2, 0).tobytes())
        return folder
    return folder / f"truth.{kind}"


@pytest.mark.parametrize("kind", ["npy", "nc", "flo"])
def test_the_truth_follows_the_choice_of_frames(tmp_path, images, kind):
    truth = read_truth(write_truth(tmp_path, kind), torchassim.read(images, start=1, stride=2))
    assert list(truth) == [1, 3]
    np.testing.assert_array_equal(truth[3], VELOCITY[3])


@pytest.mark.parametrize("kind", ["npy", "nc", "flo"])
def test_a_truth_of_another_size_or_cut_off_is_refused(tmp_path, images, kind):
    path = write_truth(tmp_path, kind)
    with pytest.raises(torchassim.InputError, match="records of shape"):
        read_truth(path, torchassim.read(images[:, :20]))
    file = min(tmp_path.iterdir())
    file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(torchassim.InputError, match=file.name):
        read_truth(path, torchassim.read(images))
