"""Each program's text, written as its own export or a public reader of it has it."""

import gzip
import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose
from vector_fields import (
    COLUMN,
    HOLES,
    NONE,
    ROW,
    U,
    V,
    X,
    Y,
    as_read,
    assert_field,
    table,
    written,
)

from torchassim import InputError, read
from torchassim.io.readers import text

U0, V0, W = U * ~HOLES, V * ~HOLES, 0.3 + 0 * U
DAVIS = '#DaVis 8.1.6 2D-vector 32 10 12 "position" "mm" "position" "mm" "velocity" "m/s"\n'
DAVIS_10 = 'TITLE = "B0001"\nVARIABLES = "x [mm]", "y [mm]", "Velocity u [m/s]", "Velocity v [m/s]"'
ZONE = 'ZONE T="Frame 0", I=12, J=10, F=POINT\n'
PIVLAB = (
    "FRAME: 1, filenames: a.tif & b.tif, conversion factor xy (px -> m): 0.001, "
    "conversion factor uv (px/frame -> m/s): 0.1\n"
)
DANTEC = (
    ">>*HEADER*<<\nFileID:DSExport.CSV\nVersion:2\nGridSize:{{Width=12, Height=10}}\n"
    "TimeStamp:#1, {} s\n>>*DATA*<<\nx,y,x (mm)[mm],y (mm)[mm],U[m/s],V[m/s],Status\n"
)
DANTEC_ROWS = table(COLUMN, ROW, X, Y, U, V, HOLES * (1 + 16 * (ROW % 2)), separator=",")
DANTEC_TITLE = DANTEC.format(0).partition("x,y")[0]
TECPLOT = 'VARIABLES = "x [mm]" "y [mm]" "u [m/s]" "v [m/s]"\n'


def spaced(*columns, **options):
    return table(*columns, separator=" ", **options)


WITH_HOLES = {
    "davis_7": DAVIS.replace("8.1.6", "7.2").replace("position", "") + table(X, Y, U0, V0),
    "davis_8": DAVIS + table(X[::-1], Y[::-1], U0[::-1], V0[::-1]).replace(".", ","),
    "davis_8_stereo": DAVIS.replace("2D", "3D").replace('"v', '"position" "mm" "v')
    + table(X, Y, 0 * X, U0, V0, W),
    "davis_8_with_z": DAVIS + table(X, Y, 0 * X, U0, V0, W),
    "davis_10_text": '#DaVis 10.x 2C vector field 4 10 12 "x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]"\n'
    + table(X, Y, U0, V0, separator=";"),
    "davis_10_text_stereo": '#DaVis 10.x 3C vector field 4 10 12 "x [mm]";"y [mm]";"Vx [m/s]";'
    '"Vy [m/s]";"Vz [m/s]";"Vorticity [1/s]";"isValid"\n'
    + table(X, Y, U, V, W, W, ~HOLES, separator=";"),
    "davis_10_stereo": 'VARIABLES = "x [mm]", "y [mm]", "z [mm]", "Velocity u [m/s]", '
    f'"Velocity v [m/s]", "Velocity w [m/s]", "isValid"\n{ZONE}'
    + spaced(X, Y, 0 * X, U0, V0, W, ~HOLES),
    "davis_10_csv": "x [mm];y [mm];Velocity u [m/s];Velocity v [m/s];Velocity |V| [m/s]\n"
    + table(X, Y, U0, V0, np.hypot(U0, V0), separator=";"),
    "davis_10_tecplot": f'{DAVIS_10}, "isValid"\n{ZONE}STRANDID=1, SOLUTIONTIME=0.05\n'
    + spaced(X, Y, U0, V0, ~HOLES),
    "davis_decimal_commas": f"{DAVIS_10}\n{ZONE}" + spaced(X, Y, U0, V0).replace(".", ","),
    "insight": 'TITLE="C:\\zone 1\\a.vec" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", '
    'DATASETAUXDATA TimeUnit="ms" ZONE I=12, J=10, F=POINT\n'
    + table(X, Y, U + 9 * HOLES, V, np.where(HOLES, -ROW, 1 + ROW % 2), separator=", "),
    "dantec_csv": DANTEC.format(0) + DANTEC_ROWS,
    "dantec_status_in_words": DANTEC_TITLE
    + '"X (mm)[mm]","Y (mm)[mm]","Z (mm)[mm]","Status[-]","U[m/s]","V[m/s]"\n'
    + table(X, Y, 0 * X, 7770 + HOLES * (1 + ROW % 2), U, V, separator=",")
    .replace("7770", '"Valid"')
    .replace("7771", '"Valid subst"')
    .replace("7772", '"Rejected"'),
    "dantec_statistics": DANTEC_TITLE
    + "x (mm)[mm],y (mm)[mm],Std dev (U)[m/s],Covar (U,V)[(m/s)²],U[m/s],V[m/s],Status\n"
    + table(X, Y, W, W, U, V, HOLES, separator=","),
    "insight_stereo": 'VARIABLES="X mm", "Y mm", "Z mm", "U m/s", "V m/s", "W m/s", "CHC", '
    "ZONE I=12, J=10, K=1, F=POINT\n"
    + table(X, Y, 0 * X, U + 9.99e9 * HOLES, V, W, 1 - 2 * HOLES, separator=", "),
    "nan_of_windows": TECPLOT
    + spaced(X, Y, np.where(HOLES, np.nan, U), V)
    .replace("nan", "-nan(ind)", 6)
    .replace(" nan", " 1.#QNAN0"),
    "dantec_tecplot": 'TITLE="Export"\nVARIABLES= "x" "y" "x (pix)[pix]" "y (pix)[pix]" '
    '"x (mm)[mm]" "y (mm)[mm]" "U pix[pix]" "V pix[pix]" "U[m/s]" "V[m/s]" "Status"\n'
    + 'ZONE T="Data" I=12 J=10 F=POINT\n'
    + spaced(COLUMN, ROW, 16 * COLUMN, 16 * ROW, X, Y, 2 * U, 2 * V, U, V, HOLES)
    + 'DATASETAUXDATA Originator="a"\nDATASETAUXDATA TimeStamp="0"\n',
    "a_row_of_units": "x,y,u,v,valid\nmm,mm,m/s,m/s,\n" + table(X, Y, U, V, ~HOLES, separator=","),
    "true_and_false": "x_mm y_mm u_m_s v_m_s outlier\n"
    + spaced(X, Y, U, V, 7777 + HOLES).replace("7777", "False").replace("7778", "True"),
}
WHOLE = {
    "torchpiv": "x[mm], y[mm], Vx[m/s], Vy[m/s]\n" + table(X, Y, U, V, separator=", "),
    "speed_called_v": "V [m/s],Vx [m/s],Vy [m/s],x [mm],y [mm]\n"
    + table(np.hypot(U, V), U, V, X, Y, separator=","),
    "dantec_plain": "X (mm)[mm],Y (mm)[mm],U[m/s],V[m/s]\n" + table(X, Y, U, V, separator=","),
    "quotients": "x/mm y/mm u/(m/s) v/(m/s)\n" + spaced(X, Y, U, V),
    "labelled": "# Columns: x[mm] y[mm] u[m/s] v[m/s]\n" + spaced(X, Y, U, V),
    "means": "x [mm],y [mm],U (rms)[m/s],V (rms)[m/s],U (mean)[m/s],V (mean)[m/s]\n"
    + table(X, Y, W, W, U, V, separator=","),
    "plane_of_x_and_z": "x[mm] z[mm] u[m/s] w[m/s]\n" + spaced(X, Y, U, V),
    "plane_of_constant_x": "x[mm] y[mm] z[mm] u[m/s] v[m/s] w[m/s]\n" + spaced(W, X, Y, W, U, V),
    "plane_of_constant_y": "x[mm] y[mm] z[mm] u[m/s] v[m/s] w[m/s]\n" + spaced(X, W, Y, U, W, V),
    "pivlab_converted": f"{PIVLAB}x [mm],y [mm],u [cm/s],v [cm/s]\n"
    + table(X, Y, 100 * U, 100 * V, separator=","),
    "tecplot_unstated_block": TECPLOT.replace("=", "")
    + 'ZONE T="a"I=12,J=10\n'
    + spaced(*np.stack([X, Y, U, V]).reshape(-1, 5).T),
    "mixed_units": "x [mm]\ty [cm]\tu [m/s]\tv [mm/s]\n" + table(X, Y / 10, U, 1000 * V),
    "rounded_places": TECPLOT + spaced(X + 1e-6 * ROW, Y, U, V),
    "tecplot_block": f"{TECPLOT}ZONE I=12 J=10\nDATAPACKING=BLOCK\nDT=(SINGLE SINGLE)\n"
    + spaced(np.stack([X, Y, U, V])),
    "tecplot_by_lines": 'variables = "x [mm]"\n"y [mm]"\n"u [m/s]"\n"v [m/s]"\nzone i=10,j=12\n'
    + spaced(X, Y, U, V, order="F").replace("\n", "D0\n# a note\n\n"),
    "tecplot_elements": f"{TECPLOT}ZONE N=120, E=1, F=FEPOINT, ET=TRIANGLE\n"
    + spaced(X, Y, U, V)
    + "1 2 13\n",
}


@pytest.mark.parametrize("name", WITH_HOLES | WHOLE)
def test_a_program_s_text_gives_its_units_and_holes(tmp_path, name):
    written(tmp_path, (WITH_HOLES | WHOLE)[name])
    assert_field(as_read(tmp_path), HOLES if name in WITH_HOLES else NONE)


@pytest.mark.parametrize(
    "content",
    [
        "x [m] y [m] u [m/s] v [m/s] Vector type [-] shear rate (magnitude of the tensor) [1/s]\n"
        + spaced(X / 1000, Y / 1000, U, V, 1 + HOLES, W, order="F"),
        f"PIVlab, ASCII chart output\n{PIVLAB}"
        + table(X / 1000, Y / 1000, U, V, 1 + HOLES, separator=",", order="F"),
        # Some versions head their metres a second so.
        f"# PIVlab, TECPLOT output\n# {PIVLAB}# x [m] y [m] u [m/frame] v [m/frame] isNaN?\n"
        'VARIABLES = "x", "y", "u", "v", "isNaN"\nZONE I=12, J=10, K=1, F=POINT, T="1"\n'
        + spaced(X / 1000, Y / 1000, U0, V0, HOLES),
    ],
    ids=["spaces", "title_only", "tecplot"],
)
def test_pivlab_s_text(tmp_path, content):
    assert_field(as_read(written(tmp_path, content)), length="m")


def test_a_stereo_file_gives_its_plane_and_the_log_names_the_columns(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    data = as_read(written(tmp_path, "x y z Vx Vy Vz\n" + spaced(X, Y, 0 * X, U, V, W)))
    assert_allclose([data.u[0], data.v[0]], [U, V], rtol=1e-5)
    assert "w is unused" in caplog.text
    assert "u is column 4 'Vx', v is column 5 'Vy'" in caplog.text


@pytest.mark.parametrize("value", [0, -9999])
def test_zeros_elsewhere_and_fill_values_are_data_with_a_warning(tmp_path, caplog, value):
    file = written(tmp_path, TECPLOT + ZONE + spaced(X, Y, U0 + value * HOLES, V0 + value * HOLES))
    assert not as_read(file).flag.any()
    assert f"missing={value}" in caplog.text
    assert_field(as_read(file, missing=value))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("x y u v eval\n" + spaced(X, Y, U, V, HOLES), "column 5 'eval' looks like a flag"),
        (spaced(X, Y, U, V, 1 - 2 * HOLES), "column 5 looks like a flag"),
        ("x[mm] y[mm] u v\n" + spaced(X, Y, U, V), "taken as mm per frame"),
    ],
    ids=["unknown_flag", "signed_flag", "no_unit"],
)
def test_what_may_have_been_misread_gets_a_warning(tmp_path, caplog, content, warning):
    read(written(tmp_path, content))
    assert warning in caplog.text


def test_an_ordinary_file_gets_no_warning(tmp_path, caplog):
    headings = "x[mm], y[mm], Vx[m/s], Vy[m/s], W[1/s], s2n\n"
    read(written(tmp_path, headings + table(X, Y, U, V, W, 1 + U, separator=", ")))
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_mask_may_cover_most_of_a_field_where_that_has_no_vectors(tmp_path):
    masked = COLUMN < 8
    rows = table(X, Y, U * ~masked, V * ~masked, masked, separator=",")
    assert (as_read(written(tmp_path, "x,y,u,v,mask\n" + rows)).flag[0] == masked).all()


def test_normalised_columns_keep_their_scales(tmp_path):
    data = as_read(written(tmp_path, "x/D y/D u/U0 v/U0\n" + spaced(X, Y, U, V)))
    assert_field(data, NONE, length="multiples of D", speed="multiples of U0")


def test_shifts_in_pixels_on_a_grid_in_millimetres_keep_their_unit(tmp_path):
    file = written(tmp_path, "x [mm],y [mm],u [px],v [px]\n" + table(X, Y, U, V, separator=","))
    assert_field(as_read(file), NONE, speed="px")


def test_longitudes_and_latitudes_are_on_the_sphere(tmp_path):
    rows = table(X / 100, Y / 100, 100 * U, 100 * V, separator=",")
    data = as_read(written(tmp_path, "lon,lat,u (cm/s),v (cm/s)\n" + rows))
    assert_allclose(data.u[0], U, rtol=1e-4)
    metres = 0.015 * 111195
    assert float(data.vorticity.median()) == pytest.approx((0.02 - 0.05) / metres, rel=0.01)


def test_zones_are_times_and_may_share_their_grid(tmp_path):
    zones = [f"{TECPLOT}ZONE I=12 J=10 SOLUTIONTIME=1\n" + spaced(X, Y, U + 1, V)]
    for time, more in ((1.1, 2), (1.3, 0)):
        zones += [
            f"ZONE I=12 J=10 SOLUTIONTIME={time} VARSHARELIST=([1-2]=1)\n",
            spaced(U + more, V),
        ]
    data = as_read(written(tmp_path, "".join(zones)))
    assert_allclose(data.time, [0, 0.1, 0.3])
    assert_field(data, NONE, time=2)


def test_the_time_stamps_of_a_series_are_used_unless_dt_is_given(tmp_path):
    for number in range(3):
        written(tmp_path, DANTEC.format(0.25 * number) + DANTEC_ROWS, f"run{number}.csv")
    assert_allclose(as_read(tmp_path).time, [0, 0.25, 0.5])
    assert_allclose(as_read(tmp_path, dt=2).time, [0, 2, 4])


def test_of_openpiv_s_three_versions_the_validated_one_is_taken(tmp_path, caplog):
    for version, u in (("", U + HOLES), ("_flt", U0), ("_noflt", U + 9 * HOLES)):
        written(tmp_path, spaced(X, Y, u, V0, 5 + W), f"run_001_b{version}.txt")
    data = as_read(tmp_path)
    assert len(data.time) == 1
    assert (data.flag[0] == HOLES).all()
    assert "run_001_b_flt.txt are taken" in caplog.text


REFUSED = {
    "foreign": ("Ort1;Ort2;Geschw1;Geschw2\n" + table(X, Y, U, V, separator=";"), "do not tell"),
    "foreign_words": ("pos a pos b vel a vel b\n" + spaced(X, Y, U, V), "do not tell"),
    "polar": ("x y speed angle\n" + table(X, Y, U, V), "do not tell"),
    "fluctuations": ("x,y,u',v'\n" + table(X, Y, U, V, separator=","), "do not tell"),
    "twice": ("x y u v u v\n" + spaced(X, Y, U, V, U, V), "two columns for one"),
    "units": ("x y u[m/s] v[px]\n" + spaced(X, Y, U, V), "do not convert"),
    "z_or_u": (table(X, Y, 0 * X, U, V, W), "may be z"),
    "indices_first": (table(COLUMN, ROW, X, Y, U, V), "may be indices"),
    "only_rms": ("x,y,U (rms),V (rms)\n" + table(X, Y, U, V, separator=","), "do not tell"),
    "small_mask_of_valid": ("x y u v mask\n" + spaced(X, Y, U - U0, V - V0, HOLES), "or invalid"),
    "mask_of_valid": ("x y u v mask\n" + spaced(X, Y, U, V, ~HOLES), "valid or invalid"),
    "one_row": (table(X[0], Y[0], U[0], V[0]), "point of a grid"),
    "cut_davis": (DAVIS + table(X[:8], Y[:8], U[:8], V[:8]), "96 vectors.*120.*cut off"),
    "cut_dantec": (DANTEC.format(0) + "\n".join(DANTEC_ROWS.split()[:50]), "cut off"),
    "cut_tecplot": (TECPLOT + ZONE + spaced(X[:8], Y[:8], U[:8], V[:8]), "cut off"),
    "cut_zone": (TECPLOT + ZONE + spaced(X, Y, U, V) + ZONE, "cut off"),
    "huge": (f"{TECPLOT}ZONE I=99999 J=99999\n1 2 3 4\n", "limit"),
    "binary": ("#!TDV112\x01\0\0\0", "binary"),
    "planes": (
        "VARIABLES = x y z u v\n" + "".join(ZONE + spaced(X, Y, z + W, U, V) for z in (0, 1)),
        "at z = 1.3",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_doubtful_or_cut_off_file_is_refused_by_name(tmp_path, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=rf"field\.dat.*{message}"):
        read(written(tmp_path, content))


@pytest.mark.parametrize(
    "title",
    ["# Wake of a cylinder, run 3", "Measured in the water tunnel", "ZONE I=12, J=10, F=POINT"],
)
def test_a_title_that_is_no_heading_is_passed_over(tmp_path, title):
    data = as_read(written(tmp_path, f"{title}\n" + spaced(X, Y, U, V)))
    assert_allclose(data.u[0], U, rtol=1e-5)


def test_a_tecplot_file_may_end_in_a_megabyte_of_spaces(tmp_path):
    file = written(tmp_path, TECPLOT + spaced(X, Y, U, V) + " " * 2**20)
    assert_field(as_read(file), NONE)


def test_text_is_unpacked_no_further_than_the_limit(tmp_path, monkeypatch):
    file = written(tmp_path, gzip.compress(WHOLE["torchpiv"].encode()), "field.txt.gz")
    assert_field(as_read(file), NONE)
    monkeypatch.setattr(text, "_LARGEST_TEXT", 1000)
    with pytest.raises(InputError, match=r"field\.txt\.gz holds more than"):
        read(file)


def test_files_that_are_not_used_are_not_read(tmp_path):
    for number, content in enumerate([WHOLE["torchpiv"], "damaged", WHOLE["torchpiv"]]):
        written(tmp_path, content, f"field{number}.txt")
    assert len(read(tmp_path, stride=2)) == 2


def test_a_title_that_lists_variables_does_not_make_a_table_tecplot(tmp_path):
    rows = table(X, Y, U, V, separator=",")
    text = f"Variables = velocity\nx [mm],y [mm],u [m/s],v [m/s]\n{rows}"
    assert_field(as_read(written(tmp_path, text, "field.csv")), flags=NONE)


def test_torchpivs_first_field_has_no_number_and_comes_first(tmp_path):
    for number, name in enumerate(["run.txt", "run (1).txt", "run (2).txt"]):
        written(tmp_path, "x y u v\n" + table(X, Y, 0 * U + number + 1, V), name)
    assert as_read(tmp_path).u.mean(["y", "x"]).values == pytest.approx([1, 2, 3])
