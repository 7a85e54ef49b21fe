"""Velocity fields as input."""

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from vector_fields import as_read, table

import torchassim
from torchassim import InputError

X, Y = np.meshgrid(8.0 + 16 * np.arange(12), 8.0 + 16 * np.arange(10))
U, V = 1.5 - Y / 80, X / 80 - 0.25
"""A solid rotation, of vorticity 1/40."""


def save(folder, text, count=2, suffix="txt", encoding="utf-8"):
    for number in range(count):
        (folder / f"field{number}.{suffix}").write_bytes(text.encode(encoding))
    return folder


def marked(*cells):
    marks = np.zeros_like(X)
    for cell in cells:
        marks[cell] = 1
    return marks


def assert_rotation(data, speed=1.0, length=1.0):
    data = data.sortby(["y", "x"])
    seen = data.flag.values[0] == 0
    assert_allclose(data.x, length * X[0], rtol=1e-6)
    assert_allclose(data.u.values[0][seen], speed * U[seen], atol=1e-5 * speed)
    assert_allclose(data.v.values[0][seen], speed * V[seen], atol=1e-5 * speed)
    assert float(data.vorticity.median()) == pytest.approx(speed / length / 40, rel=1e-3)


def test_flo_files_from_opencv(tmp_path):
    cv2 = pytest.importorskip("cv2")
    for number in range(3):
        field = np.dstack([U + number, V]).astype(np.float32)
        field[2, 3] = 1e10
        cv2.writeOpticalFlow(str(tmp_path / f"flow{number + 8}.flo"), field)
    data = as_read(tmp_path)
    assert_array_equal(data.flag, [marked((2, 3))] * 3)
    assert_allclose(data.u[:, 5], U[5] + np.arange(3)[:, None], atol=1e-6)
    assert_allclose(data.v[0, 5], V[5], atol=1e-6)
    scaled = as_read(tmp_path, pixel_size=0.01, dt=0.5, y_axis="up")
    assert_allclose(scaled.v[0, 5], -0.02 * V[5], atol=1e-6)


def test_text_from_openpiv(tmp_path):
    tools = pytest.importorskip("openpiv.tools")
    columns = [part[::-1] for part in (X, Y, U + 50 * marked((2, 3)), V, marked((2, 3)))]
    for number in range(2):
        tools.save(tmp_path / f"field{number}.txt", *columns, marked((7, 8))[::-1].astype(int))
    data = as_read(tmp_path)
    assert_rotation(data)
    assert_array_equal(data.y, Y[::-1, 0])
    assert_array_equal(data.flag[0, ::-1], marked((2, 3)) + 2 * marked((7, 8)))


@pytest.mark.parametrize(
    ("heading", "ratio"), [("", False), ("# x\ty\tu\tv\tmask\n", False), ("", True)]
)
def test_the_older_columns_of_openpiv(tmp_path, heading, ratio):
    more = [1.3 + X / 999] * ratio + [marked((2, 3))]
    data = as_read(save(tmp_path, heading + table(X, Y, U + 50 * marked((2, 3)), V, *more)))
    assert_rotation(data)
    assert_array_equal(data.flag[0], marked((2, 3)))


def test_pivlab_in_metres_with_its_vector_types(tmp_path):
    title = (
        "PIVlab, ASCII chart output\nFRAME: 1, filenames: A: a.tif & B: b.tif, conversion factor "
        "xy (px -> m): 0.001, conversion factor uv (px/frame -> m/s): 0.1\n"
        "x [m],y [m],u [m/s],v [m/s],vector type [-]\n"
    )
    kinds = 1 + marked((2, 3)) - marked((7, 8))
    rows = table(X / 1000, Y / 1000, U / 10, V / 10, kinds, separator=",", order="F")
    data = as_read(save(tmp_path, title + rows))
    assert_rotation(data, speed=0.1, length=0.001)
    assert_array_equal(data.flag[0], marked((2, 3)) + 2 * marked((7, 8)))
    assert data.u.units == "m s-1"
    assert_allclose(data.time, [0, 0.01])


@pytest.mark.parametrize(
    ("separator", "mark", "end", "encoding"),
    [
        (",", ".", "\r\n", "utf-8-sig"),
        (";", ",", "\r\n", "cp1252"),
        ("\t", ",", "\n", "utf-16"),
        ("   ", ".", "\r", "utf-8"),
    ],
)
def test_text_as_spreadsheets_save_it(tmp_path, separator, mark, end, encoding):
    holed = np.where(marked((4, 4)), np.nan, V)
    rows = table(holed, U, X, Y, separator=separator).replace(".", mark)
    text = f"Düse 3, Lauf 12\n\n{separator.join('VUXY')}\n{rows}\n".replace("\n", end)
    data = as_read(save(tmp_path, text, suffix="CSV", encoding=encoding))
    assert_rotation(data)
    assert_array_equal(data.flag[0], marked((4, 4)))


def test_a_column_of_labels_is_passed_over(tmp_path):
    rows = table(X, Y, U, V, separator=",").replace("\n", ",run 3\n")
    assert_rotation(as_read(save(tmp_path, "x,y,u,v,note\n" + rows)))


def test_one_field_is_enough(tmp_path):
    assert_rotation(as_read(save(tmp_path, table(X, Y, U, V), count=1) / "field0.txt"))


def currents(names=("u", "v"), unit="cm/s"):
    fields = {
        name: (("time", "y", "x"), [values] * 3, {"units": unit})
        for name, values in zip(names, (U, V), strict=True)
    }
    axes = {"x": ("x", X[0], {"units": "km"}), "y": ("y", Y[:, 0], {"units": "km"})}
    return xarray.Dataset(fields, axes | {"time": np.arange(3).astype("datetime64[h]")})


def test_netcdf_with_u_and_v_comes_out_in_metres_a_second(tmp_path):
    currents().to_netcdf(tmp_path / "currents.nc")
    data = as_read(tmp_path / "currents.nc")
    assert_allclose(data.u[0], U / 100, atol=1e-7)
    assert float(data.vorticity.median()) == pytest.approx(1e-5 / 40, rel=1e-3)
    named = as_read(currents(("east", "north")), variable="east,north")
    assert_array_equal(named.v, data.v)


def test_velocities_beside_an_image_need_a_choice():
    data = currents()
    with pytest.raises(InputError, match="variable=NAME for images, from sst"):
        torchassim.assimilate(data.assign(sst=data.u))


def test_a_method_for_images_refuses_vectors():
    with pytest.raises(InputError, match="method=4dvar_motion"):
        torchassim.assimilate(currents(), torchassim.WEnKF())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(X[1:], Y[1:], U[1:], V[1:]), "is on another grid"),
        (table(X + 8, Y, U, V), "is on another grid"),
        (table(X, Y, np.nan * U, V), "has no valid vector"),
        ("x y u v mask\n" + table(X, Y, U, V, 1 + 0 * X, separator=" "), "has no valid vector"),
        (table(X, Y, U, V)[:-12], "may be cut off"),
        (table(X, Y, U, V) * 2, "one vector for each point"),
        ("", "has no lines of x, y, u and v"),
    ],
    ids=["size", "place", "nan", "flagged", "cut", "twice", "empty"],
)
def test_a_bad_file_is_named(tmp_path, text, message):
    (save(tmp_path, table(X, Y, U, V)) / "field2.txt").write_text(text)
    with pytest.raises(InputError, match=rf"field2\.txt.*{message}"):
        torchassim.read(tmp_path)


def test_a_cut_off_flo_file_is_named(tmp_path):
    (tmp_path / "a.flo").write_bytes(b"PIEH" + np.array([12, 10, 0, 0], "<i4").tobytes())
    with pytest.raises(InputError, match=r"a\.flo is not a whole"):
        torchassim.read(tmp_path)
