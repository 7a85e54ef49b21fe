"""One velocity field on its grid, as every reader of vector files returns it."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchassim.errors import InputError
from torchassim.io.coordinates.space import Array

Mask = NDArray[np.bool_]

UNKNOWN_SPEED = 1e9
"""A value from here up marks an absent vector, in Middlebury's format and in TSI's."""
SAME_PLACE = 0.02
"""Of a cell: coordinates that differ by less are one, rounded in two ways."""
_LEAST_FILLED = 0.2
"""Of its grid. Points that fill less of it are scattered."""
_FILL_VALUES = (-999, -999.9, -999.99, -9999, -99999, 999, 999.9, 9999, 99999)
"""What programs commonly write for an absent value."""
_FARTHEST = 1e15
"""No coordinate is as large, in any unit."""


@dataclass(frozen=True, eq=False)
class VectorField:
    x: Array
    y: Array
    """Both in the direction in which the file runs through them."""
    velocity: Array
    """(2, y, x) along x and y, with NaN for a vector that is absent or flagged."""
    fluid: Mask
    _: KW_ONLY
    description: str = ""
    """The format, and what was taken from it, for the log."""
    length_unit: str = ""
    speed_unit: str = ""
    seconds: float | None = None
    """Between the two images of the pair, where that may be the step between fields too."""
    time: float | None = None
    """When the field was measured, in seconds."""
    z: float | None = None
    """Of the plane."""
    is_stereo: bool = False
    """Whether the file has a third component."""
    listed: Mask | None = None
    """The points of the grid that the file lists, if it does not list them all."""
    doubtful_share: float = 0.0
    """Of the vectors that have a value: those dropped for a mark which may as well mean valid."""
    unused_flag: str = ""
    """A column that may be a flag, but was not understood."""

    def without_zeros(self) -> "VectorField":
        """Return the field with holes for its vectors of exactly (0, 0)."""
        velocity = np.where((self.velocity == 0).all(0), np.nan, self.velocity)
        description = f"{self.description}; a vector of exactly (0, 0) is a hole"
        return replace(self, velocity=velocity, description=description)

    def suspect_value(self) -> float | None:
        """Return what seems to stand for absent vectors: a fill value, or zeros in a 2x2 block."""
        u, v = self.velocity
        if (fills := u[(u == v) & np.isin(u, _FILL_VALUES)]).size:
            return float(fills[0])
        zero = (u == 0) & (v == 0)
        block = zero[1:, 1:] & zero[1:, :-1] & zero[:-1, 1:] & zero[:-1, :-1]
        return 0.0 if block.any() else None


@dataclass(frozen=True, eq=False)
class FieldFile:
    """The fields of one file. Each is decoded when it is asked for."""

    read: Callable[[int], VectorField]
    """Takes one of `numbers`."""
    numbers: Sequence[int] = (0,)
    """Of the fields in the file's own sequence, which may have gaps."""


def on_grid(name: object, points: Sequence[Array], valid: Any, fluid: Any) -> VectorField:
    """Return the field of a list of points in any order, given as x, y, u and v."""
    (x, across), (y, down) = _grid(name, points[0], points[1])
    velocity, region = np.full((2, len(y), len(x)), np.nan), np.ones((len(y), len(x)), bool)
    vectors = np.stack(points[2:])
    measured = valid & (np.abs(vectors) < UNKNOWN_SPEED).all(0)
    velocity[:, down, across] = np.where(measured, vectors, np.nan)
    region[down, across] = fluid
    listed = np.zeros_like(region)
    listed[down, across] = True
    return VectorField(x, y, velocity, region, listed=None if listed.all() else listed)


def _grid(name: object, x: Array, y: Array) -> list[tuple[Array, NDArray[np.intp]]]:
    """Return each axis, and each point's place along it."""
    for letter, values in (("x", x), ("y", y)):
        if not (np.abs(values) < _FARTHEST).all():
            raise InputError(
                f"{name} has a vector with no {letter}. Remove it, or export the file again."
            )
    exact, merged = ([_axis(values, share) for values in (x, y)] for share in (0, SAME_PLACE))
    for axes in (merged, exact):  # Merging fails on a grid that is much finer near a wall.
        (columns, across), (rows, down) = axes
        filled = len(x) >= _LEAST_FILLED * len(columns) * len(rows)
        distinct = len(np.unique(down * len(columns) + across)) == len(x)
        if filled and distinct and min(len(columns), len(rows)) > 1:
            return axes
    raise InputError(
        f"{name} does not hold one vector for each point of a grid: its {len(x)} vectors have "
        f"{len(columns)} values of x and {len(rows)} of y. Export one plane at one time to each "
        "file, on a rectangular grid."
    )


def _axis(values: Array, share: float) -> tuple[Array, NDArray[np.intp]]:
    """Return a coordinate's distinct values, of which those within a share of a cell are one."""
    distinct, places = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    starts = np.append(True, gaps > share * gaps.max(initial=0))
    axis, places = distinct[starts], (np.cumsum(starts) - 1)[places]
    return (axis[::-1].copy(), len(axis) - 1 - places) if places[0] > places[-1] else (axis, places)
