"""MAT-files with the variables that PIVlab saves. SciPy and h5py write them."""

import struct
import zlib

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat
from vector_fields import COLUMN, HOLES, NONE, ROW, U, V, X, Y, as_read, assert_field, written

from torchassim import InputError, read

EMPTY = np.empty((0, 0))
MASKED = (COLUMN > 9) & (ROW > 7)
TYPES, FLAGS = 1.0 + HOLES - MASKED, HOLES + 2 * MASKED


def cells(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for row, column in np.ndindex(array.shape):
        array[row, column] = rows[row][column]
    return array


def save_hdf5(path, variables):
    """Version 7.3 has its axes reversed, and a reference for each cell."""

    def put(group, name, value):
        if isinstance(value, dict):
            for key, part in value.items():
                put(group.require_group(name), key, part)
        elif isinstance(value, str):
            group[name] = np.array([[ord(letter)] for letter in value], "u2")
            group[name].attrs["MATLAB_class"] = np.bytes_("char")
        elif (value := np.atleast_2d(value)).dtype == object:
            parts = [put(refs, str(len(refs)), part).ref for part in value.T.flat]
            group[name] = np.array(parts, h5py.ref_dtype).reshape(value.T.shape)
        else:
            group[name] = value.T if value.size else np.zeros(2, "u8")
            group[name].attrs["MATLAB_empty"] = int(not value.size)
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for name, value in variables.items():
            put(file, name, value)


@pytest.fixture(params=["6", "7", "7.3"])
def save(request, tmp_path):
    def saved(variables):
        if request.param == "7.3":
            save_hdf5(tmp_path / "run.mat", variables)
        else:
            savemat(tmp_path / "run.mat", variables, do_compression=request.param == "7")
        return tmp_path / "run.mat"

    return saved


def test_an_export_of_all_frames_gives_the_validated_vectors_where_there_are_any(save):
    frames = {
        "x": (X / 1000, X / 1000),
        "y": (Y / 1000, Y / 1000),
        "u_original": (U + 9, U),
        "v_original": (V, V),
        "typevector_original": (1 + NONE, 1 + NONE),
        "u_filtered": (U, EMPTY),
        "v_filtered": (V, EMPTY),
        "typevector_filtered": (TYPES, EMPTY),
    }
    variables = {name: cells(values).T for name, values in frames.items()}
    units = {"units": "[m] respectively [m/s]", "calxy": 0.001, "calu": 0.1}
    data = as_read(save(variables | units).parent)
    assert_field(data, FLAGS, length="m")
    assert_field(data, NONE, length="m", time=1)
    assert_allclose(data.time, [0, 0.01])


@pytest.mark.parametrize("nested", [False, True])
def test_a_session_is_calibrated_and_has_no_means_among_its_frames(save, nested):
    """Its y axis points up, in an image 100 pixels high, at 0.5 mm a pixel and 5 ms a frame."""
    frame = [2 * X + 4, 100 - 2 * Y, 10 * U, -10 * V, TYPES] + [EMPTY] * 6
    session = {
        "resultslist": cells(frame, [EMPTY] * 11, frame, frame, frame).T,
        "ismean": np.array([[0, 0, 0, 0, 1]]).T,
        "size_of_the_image": np.array([100, 200]),
        **{"calxy": 0.0005, "calu": 0.1, "calv": -0.1, "offset_x_true": 0.002},
    }
    data = as_read(save({"pivlab_data": session} if nested else session))
    assert_field(data, FLAGS, length="m", time=2)
    assert_allclose(data.time, [0, 0.01, 0.015])


def test_plain_matrices_may_be_stacked_in_time(save):
    data = as_read(save({"x": X, "y": Y, "u": np.dstack([U, U + 1]), "v": np.dstack([V, V])}))
    assert_allclose(data.u, [U, U + 1], rtol=1e-5)


def test_the_planes_of_a_volume_are_not_taken_for_times(save):
    stacks = {
        name: np.dstack([part, part]) for name, part in zip("xyuv", (X, Y, U, V), strict=True)
    }
    with pytest.raises(InputError, match="at z = 5"):
        read(save(stacks | {"z": np.dstack([0 * X, 5 + 0 * X])}))


def test_a_cut_off_file_or_one_of_other_variables_is_refused_by_name(save):
    with pytest.raises(InputError, match=r"run\.mat holds none of PIVlab's results.*pressure"):
        read(save({"pressure": U}))
    file = save({"x": X, "y": Y, "u": U, "v": V})
    file.write_bytes(file.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"run\.mat.*cut off"):
        read(file)


@pytest.mark.parametrize(("side", "message"), [(4, "more than its header"), (99999, "limit")])
def test_a_variable_is_unpacked_no_further_than_its_size(tmp_path, side, message):
    savemat(tmp_path / "run.mat", {"x": X, "y": Y, "v": V})
    array = struct.pack("<12I", 14, 2**31, 6, 8, 6, 0, 5, 8, side, side, 0x10001, ord("u"))
    packed = zlib.compress(array + bytes(2**20))
    content = (tmp_path / "run.mat").read_bytes() + struct.pack("<II", 15, len(packed)) + packed
    with pytest.raises(InputError, match=message):
        read(written(tmp_path, content, "run.mat"))
