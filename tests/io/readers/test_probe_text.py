"""A probes file gives the same measurements however it was saved, or a message on the cause."""

import numpy as np
import pytest
import torch
import xarray
from torch.testing import assert_close

from torchassim import InputError, read

IMAGES = np.random.default_rng(0).random((3, 16, 16))
PLAIN = "time,x,y,u,v,std\n0.25,0.03,0.045,0.5,-0.25,0.1\n1,0.1,0.02,,1.5,0.5\n"
SEMICOLONS = PLAIN.replace(",", ";")
FORMS = {
    "plain": PLAIN,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": "\n".join(
        '"' + line.replace(".", ",").replace(";", '","') + '"' for line in SEMICOLONS.split()
    ),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace(",,", ",NaN,").replace(",", "   "),
    "savetxt": "# " + PLAIN.replace(",,", ",nan,").replace(",", " ", 5),
    "windows": ("\ufeff" + PLAIN.replace("\n", "\r\n")).encode(),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "title": "Flume 3, run 2: u, v at x, y\n\n# time, x, y, u, v, std\n" + PLAIN + "# end\n,,,,,\n",
    "joined": PLAIN.replace("\n1,", "\ntime,x,y,u,v,std\n1,"),
    "units row": PLAIN.replace("std\n", "std\ns,m,m,[m/s],-,m/s\n"),
    "line break": 'time,x,y,u,v,std,note\n.25,.03,.045,.5,-.25,.1,"a\nb"\n1,.1,.02,,1.5,.5,2" pipe',
    "spare cells": PLAIN.replace("\n", ",,\n"),
    "other order": "Name,STD,V,U,Y,X,T\nA,0.1,-0.25,0.5,0.045,0.03,0.25\nB,.5,1.5,NA,2e-2,0.1,1",
    "index": "\tt\tx\ty\tu\tv\tstd\n0\t.25\t.03\t.045\t.5\t-.25\t.1\n1\t1\t.1\t.02\t\t1.5\t.5",
    "units": (
        "Time (ms);x [mm];y [µm];u [cm/s];v [m s-1];std [mm/s]\n"
        "250;30;45000;50;-0.25;100\n1000;100;20000;;1.5;500"
    ).encode("cp1252"),
}


def probes_of(content, folder, source=IMAGES):
    (folder / "p.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    options = {"pixel_size": 0.01, "dt": 0.5} if source is IMAGES else {}
    return read(source, probes=folder / "p.csv", **options).observations[0]


@pytest.mark.parametrize("form", FORMS)
def test_each_usual_form_gives_the_same_probes(form, tmp_path):
    probes = probes_of(FORMS[form], tmp_path)
    assert_close(probes.time.float(), torch.tensor([0.5, 2]))
    assert_close(probes.points.float(), torch.tensor([[[3, 4.5]], [[10, 2]]]))
    assert_close(probes.residual(torch.zeros(2, 1, 2)), torch.tensor([[-5, 2.5], [0, -3]]))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (",std", ",error", "Line 1 of .*p.csv has no column for std"),
        (",y,", ",x,", "Line 1 of .*p.csv has 2 columns for x"),
        ("time,x,y,u,v,std\n", "", "p.csv has no line of headings"),
        (PLAIN[17:], "", "p.csv has headings, but no measurements"),
        ("1.5,0.5", "1.5,-0.5", "Line 3 of .*p.csv has a negative std"),
        ("1.5,0.5", "1.5,", "Line 3 of .*p.csv has no finite std"),
        ("0.03", "", "Line 2 of .*p.csv has no finite x"),
        ("1.5,0.5", "1.5", "Line 3 of .*p.csv has 5 values under 6 headings"),
        (".", ",", "Line 2 of .*p.csv has 12 values.*decimal commas"),
        ("1.5", "fast", "Line 3 of .*p.csv has 'fast' where a number is due"),
        ("1.5", '"1,500"', "Line 3 of .*p.csv has 1,500, but line 2 has 0.25"),
        (",x,", ",x [px],", "Line 1 of .*p.csv gives x in px, but the result has it in m"),
        ("std\n", "std\ns,px,px,,,\n", "gives x in px"),
        ("\n0.25", "\n#DIV/0!", "Line 2 of .*p.csv has '#DIV/0!'"),
        ("\n0.25", '\n"0.25', "Line 2 of .*p.csv opens a quote"),
        (",x,", ",lon,", "gives x in degrees"),
        (",std", ",std [%]", "gives std in %"),
        (",u,v,", ",u [cm/s],v [cm/s],", "u in cm/s, but std without a unit"),
        ("\n0.25", "\n2024-05-01 12:00", "Line 2 of .*p.csv .* the input has no dates"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(old, new, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        probes_of(PLAIN.replace(old, new), tmp_path)


@pytest.mark.parametrize(
    ("heading", "time", "cause"),
    [
        ("time", "01/05/2024 12:00", "Line 2 .* year first"),
        ("time", "2024-02-30", "Line 2 .* no date of the standard calendar"),
        ("time [CET]", "2024-05-01 12:00", "in UTC or with an offset"),
        ("time [s]", "3600", "the result has it in days since 2024-05-01"),
    ],
)
def test_a_date_that_could_be_misread_is_refused(heading, time, cause, tmp_path):
    days = ("time", [0, 1, 2], {"units": "days since 2024-05-01"})
    data = xarray.Dataset({"dye": (("time", "y", "x"), IMAGES)}, {"time": days})
    with pytest.raises(InputError, match=cause):
        probes_of(f"{heading},x,y,u,v,std\n{time},1,1,1,1,1", tmp_path, data)


def test_a_probes_file_among_velocity_fields_is_no_field(tmp_path):
    field = "\n".join(f"{x},{y},1,2" for y in range(9) for x in range(9))
    (tmp_path / "velocity.csv").write_text(field)
    lines = "time,x,y,u,v,std\n" + "0,1,2,1,2,1\n" * 12
    assert len(probes_of(lines, tmp_path, tmp_path)) == 12
