"""What holds for any spelling of a table, and for any damage to a file that is parsed here."""

import gzip
import io
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from vector_fields import HOLES, NONE, U, V, X, Y, table, written

from torchassim import InputError, read
from torchassim.io.coordinates.quantities import size_in
from torchassim.io.readers.vector_text import open_text

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=40)
NAMES = [
    ("x", "y", "u", "v"),
    ("X", "Y", "Vx", "Vy"),
    ("x", "y", "Velocity u", "Velocity v"),
    ("Position X", "Position Y", "U_x", "U_y"),
]
FOREIGN = [("a", "b", "c", "d"), ("x", "y", "east", "north"), ("Ort 1", "Ort 2", "G 1", "G 2")]
WITH_UNITS = ["{} [{}]", "{}[{}]", "{} ({})", '"{} {}"']
LENGTHS, SPEEDS = {"mm": 1e-3, "m": 1, "µm": 1e-6, "in": 0.0254}, {"m/s": 1, "cm/s": 0.01}
FLAGS = {
    "isValid": ~HOLES,
    "isNaN": HOLES,
    "CHC": 1 - 2 * HOLES,
    "Status": 17 * HOLES,
    "Vector type": 1 + HOLES,
    "flags": HOLES,
    "mask": HOLES,
    "note": HOLES,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fields")


@st.composite
def tables(draw, names, forms=WITH_UNITS):
    """Return a table's text, and the holes that it marks."""
    (length, metres), (speed, factor) = (
        draw(st.sampled_from([*d.items()])) for d in (LENGTHS, SPEEDS)
    )
    form = draw(st.sampled_from(forms))
    headings = list(map(form.format, draw(st.sampled_from(names)), (length, length, speed, speed)))
    flag = draw(st.sampled_from(list(FLAGS)))
    values = [X / 1000 / metres, Y / 1000 / metres, U / factor, V / factor, FLAGS[flag]]
    columns = draw(st.permutations(list(zip([*headings, f'"{flag}"'], values, strict=True))))
    separator, mark = draw(st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]))
    order, step = draw(st.sampled_from("CF")), draw(st.sampled_from([1, -1]))
    rows = table(*(v[::step] for _, v in columns), separator=separator, order=order)
    text = separator.join(heading for heading, _ in columns) + "\n" + rows.replace(".", mark)
    return text.replace(
        "\n", draw(st.sampled_from(["\n", "\r\n"]))
    ), NONE if flag == "note" else HOLES


@settings(SEEDED, max_examples=100)
@given(tables(NAMES))
def test_any_order_separator_unit_and_flag_reads_back_the_same_field(folder, case):
    field = open_text(written(folder, case[0])).read(0)
    metres, factor = size_in("m", field.length_unit), size_in("m/s", field.speed_unit)
    assert_allclose(metres * field.x, X[0] / 1000, rtol=1e-6)
    assert_allclose(metres * np.sort(field.y), Y[:, 0] / 1000, rtol=1e-6)
    velocity = factor * field.velocity[:, np.argsort(field.y)]
    assert_array_equal(np.isnan(velocity[0]), case[1])
    assert_allclose(velocity, np.where(case[1], np.nan, [U, V]), rtol=1e-6)


@SEEDED
@given(tables(FOREIGN, [*WITH_UNITS, "{}", '"{}"']))
def test_columns_under_unknown_headings_are_never_guessed(folder, case):
    with pytest.raises(InputError, match="do not tell"):
        read(written(folder, case[0]))


def mat_file(compressed):
    results = np.empty((5, 1), object)
    for row, values in enumerate((X, Y, U, V, 1 + HOLES)):
        results[row, 0] = values[:8, :8].astype("f4" if row in (2, 3) else "u1")
    savemat(file := io.BytesIO(), {"calxy": 2.0, "resultslist": results}, do_compression=compressed)
    return b"MATLAB 5.0".ljust(116) + file.getvalue()[116:]  # SciPy's title has the date.


ROWS = table(X, Y, U, V, ~HOLES)
INTACT = {
    "plain.txt": table(X, Y, U, V).encode(),
    "headed.csv": f"x [mm];y [mm];u [m/s];v [m/s];valid\n{ROWS}".replace("\t", ";").encode(),
    "davis.txt": f'#DaVis 8.1 2D-vector 8 10 12 "" "mm" "" "mm" "" "m/s"\n{ROWS}'.encode(),
    "tecplot.dat": (
        f'VARIABLES = "x" "y" "u" "v" "CHC"\nZONE I=12, J=10, F=POINT SOLUTIONTIME=1\n{ROWS}'
        f"ZONE I=12, J=10 VARSHARELIST=([1-4]=1)\n120*1\n"
    ).encode(),
    "dantec.csv": (
        ">>*HEADER*<<\nGridSize:{Width=12, Height=10}\nTimeStamp:#1, 0.5 s\n>>*DATA*<<\n"
        '"X (m)[m]","Y (m)[m]","U[m/s]","V[m/s]","Status[-]"\n'
        + ROWS.replace("\t", ",").replace(",1\n", ',"Valid"\n')
    ).encode(),
    "packed.txt.gz": gzip.compress(table(X, Y, U, V).encode(), mtime=0),
    "field.flo": b"PIEH" + struct.pack("<ii", 12, 10) + np.dstack([U, V]).astype("<f4").tobytes(),
    "plain.mat": mat_file(False),
    "packed.mat": mat_file(True),
}
PLACES = st.integers(0, 300) | st.integers(0, 5000)
"""Most of a format's structure lies near its start."""
BYTES = st.binary(max_size=4) | st.sampled_from(
    [b'"', b"\n", b"e99", b"nan", b"9" * 12, b"\xff" * 4]
)


@pytest.mark.parametrize("name", INTACT)
def test_the_files_that_are_to_be_damaged_are_read_when_whole(folder, name):
    assert read(written(folder, INTACT[name], name)).vectors(0).isfinite().any()


@pytest.mark.parametrize("name", INTACT)
@SEEDED
@given(st.lists(st.tuples(PLACES, BYTES, st.booleans()), max_size=3), st.none() | PLACES)
def test_damage_gives_an_input_error_or_a_field(folder, name, changes, length):
    content = bytearray(INTACT[name])
    for place, new, overwrites in changes:
        start = place % len(content)
        content[start : start + (len(new) if overwrites else 1)] = new
    with suppress(InputError):
        frames = read(written(folder, bytes(content[:length]), name))
        assert frames.vectors(frames.indices[-1]).shape == (2, *frames.fluid.shape)
