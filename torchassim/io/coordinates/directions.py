"""What u and v run along: east and north, or a grid that is turned from them."""

import logging
import re
from dataclasses import dataclass, replace

import numpy as np
import xarray

from torchassim.io.coordinates.cf import text
from torchassim.io.coordinates.space import Array, SpatialAxes

log = logging.getLogger(__name__)

ANGLE = "grid_angle"
"""The coordinate of a result whose u and v are not eastward and northward."""
_ANGLE_ATTRIBUTES = {
    "standard_name": "angle_of_rotation_from_east_to_x",
    "long_name": "angle from east to the direction of u, anticlockwise",
    "units": "degree",
}
_ALIGNED = 0.1
"""In degrees. A grid turned by less mixes under 0.2% of one component into the other."""
_COMPASS = ("eastward velocity", "northward velocity")
_ON_GRID = (
    "velocity over the ground along the grid's x",
    "velocity over the ground at a right angle to u, towards the grid's y",
)
_SAYS_EAST = re.compile(r"(?<![a-z])(?<!grid[_ -])(east|zonal)")
_SAYS_GRID = re.compile(r"(?<![a-z])([uv]?x|xi|grid|momentum)(?![a-z])")


@dataclass(frozen=True, eq=False)
class Directions:
    names: tuple[str, str] = ("velocity along x, dx/dt", "velocity along y, dy/dt")
    """Of u and v."""
    angle: xarray.Variable | None = None
    """From east to u, where both are known and differ."""

    def __str__(self) -> str:
        if self.angle is None:
            return "eastward and northward" if self.names == _COMPASS else "along x and y"
        least, most = (f"{np.nanquantile(self.angle, q).round(1) + 0:g}°" for q in (0, 1))
        turn = least if least == most else f"{least} to {most}"
        return f"along the grid, which is turned {turn} anticlockwise from east ({ANGLE})"


def report_directions(axes: SpatialAxes) -> None:
    """Say what the velocities on a projection, or along a curvilinear grid, will mean."""
    if axes.ground is not None or axes.components == "cells":
        directions = directions_of(axes.thinned(64), (slice(None), slice(None)))
        source = "" if axes.ground is None else f", by {axes.ground.name}"
        log.info("Velocities are over the ground%s. u and v run %s.", source, directions)


def directions_of(axes: SpatialAxes, kept: tuple[slice, slice]) -> Directions:
    if axes.components == "compass" or (axes.spherical and axes.components == "axes"):
        return Directions(_COMPASS)
    if axes.ground is None and not axes.spherical:
        return Directions()
    angle, is_mirrored = _turn(axes)
    if not is_mirrored and not (np.abs(angle) >= _ALIGNED).any():
        return Directions(_COMPASS)
    values = angle[kept].astype(np.float32)
    return Directions(_ON_GRID, xarray.Variable(axes.dimensions, values, _ANGLE_ATTRIBUTES))


def _turn(axes: SpatialAxes) -> tuple[Array, bool]:
    """Return the degrees (y, x) from east to the grid's x, and whether its y is clockwise of x."""
    x, y = axes.positions()
    if axes.ground is None:
        steps = axes.map_jacobian(x, y) * np.array(axes.signs)[:, None, None]
    else:
        steps = axes.ground.scale(x, y, eastward=True)
    (a, b), (c, d) = steps
    shape = [axes.coordinates.sizes[name] for name in axes.dimensions]
    return np.broadcast_to(np.degrees(np.arctan2(c, a)), shape), bool((a * d < b * c).any())


def for_components(axes: SpatialAxes, name: str, u: xarray.Variable) -> SpatialAxes:
    """Return axes along which stored velocities run, by what the file says of the first."""
    is_curvilinear = axes.spherical and axes.coordinates[axes.axes[0]].ndim == 2
    for words in (text(u, "standard_name"), text(u, "long_name"), name.lower()):
        if _SAYS_EAST.search(words):
            return axes if axes.ground is None else replace(axes, components="compass")
        if _SAYS_GRID.search(words):
            return replace(axes, components="cells") if is_curvilinear else axes
    if is_curvilinear and np.abs(np.sin(np.radians(_turn(axes)[0]))).max() > np.radians(_ALIGNED):
        log.warning(
            "The grid is turned from east, and nothing says which way %s points. It is taken as "
            "eastward. If it runs along the grid, give it a standard_name such as x_wind or "
            "sea_water_x_velocity.",
            name,
        )
    return axes
