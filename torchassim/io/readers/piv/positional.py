"""The columns of a table without headings, which only their order tells."""

from collections.abc import Sequence

import numpy as np

from torchassim.errors import InputError
from torchassim.io.readers.piv.headings import Heading, parse_heading
from torchassim.io.readers.piv.table import Column, is_constant
from torchassim.io.readers.piv.titles import DAVIS, quoted


def by_position(column: Column, width: int, file: object) -> list[Heading]:
    """Name the columns as OpenPIV and PIVlab order them: x, y, u, v, and the flags that follow."""
    marks = [n for n in range(4, min(width, 6)) if np.isin(column(n), (0, 1, 2, 3)).all()]
    if width > 4 and 4 not in marks and (doubt := _other_order(column, width)):
        raise InputError(
            f"{file} has no headings, and {doubt}. Add a line of headings, such as x y z u v w."
        )
    names = dict(enumerate("xyuv")) | dict(zip(marks, ("flags", "mask"), strict=False))
    # PIVlab runs down the columns, and OpenPIV along the rows.
    if 4 in marks and (column(0)[1:] == column(0)[:-1]).mean() > 0.5:
        names = dict(enumerate([*"xyuv", "vectortype"]))
    return [Heading("", names.get(place, "")) for place in range(width)]


def by_davis_title(titles: Sequence[str], column: Column, width: int) -> list[Heading]:
    """Name the columns under a title of DaVis 7 or 8, or return none if there is no such title.

    It ends in a quoted name and unit for each axis, and then for the vectors.
    """
    if not (found := next(filter(None, map(DAVIS.match, titles)), None)):
        return []
    cells = quoted(found.string)
    units = [unit for cell in cells if (unit := parse_heading(f"x {cell}").unit)]
    x, y, speed = (units[0], units[1], units[-1]) if len(units) >= 3 else ("", "", "")
    has_z = width >= 6 and (len(cells) > 6 or is_constant(column(2)))
    names = "xyzuvw" if has_z else "xyuvw" if found[1] == "3" else "xyuv"
    unit_of = {"x": x, "y": y, "z": "", "u": speed, "v": speed, "w": speed}
    headings = [Heading("", name, unit_of[name]) for name in names[:width]]
    return headings + [Heading("", "")] * (width - len(headings))


def _other_order(column: Column, width: int) -> str:
    """Return what suggests that the third and the fourth column are not u and v, if anything."""
    if is_constant(column(2)) and not is_constant(column(3)):
        return "its third column is constant, so it may be z and not u"
    axes = [np.unique(column(place)) for place in range(4)]
    are_indices = all((np.diff(axis) == 1).all() for axis in axes[:2])
    if width > 5 and are_indices and sorted(map(len, axes[:2])) == sorted(map(len, axes[2:])):
        return "its first two columns may be indices, and the next two x and y"
    return ""
