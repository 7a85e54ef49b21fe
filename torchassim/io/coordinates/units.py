"""From a method's pixels and frames to the user's coordinates and units."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchassim.fields.resize import fill
from torchassim.flow import Flag, Flow, Labels
from torchassim.io.coordinates.conventions import described_coordinates, described_time
from torchassim.io.coordinates.directions import ANGLE, Directions, directions_of
from torchassim.io.coordinates.regrid import Regrid
from torchassim.io.coordinates.space import Array, SpatialAxes
from torchassim.io.coordinates.time import TimeAxis
from torchassim.tables import STRENGTHS, Table

_LENGTHS = {"m": "metres", "pixel": "pixels", "": "units of x and y"}
_SEARCHED, _NEWTON_STEPS, _LOCATED = 16, 20, 1e-6
"""To invert `locate`: starting points along each axis, the most steps, and the pixels left."""


@dataclass(frozen=True, eq=False)
class Units:
    """Converts what is given on the square pixels of `Frames`, as tensors on the CPU.

    A point is (..., 2): its column and its row there, which may be fractions.
    """

    spatial_axes: SpatialAxes
    """Of the region of interest."""
    regrid: Regrid
    time_axis: TimeAxis
    spacing: int = 1

    @property
    def seconds(self) -> float:
        """The length of a frame in the result's unit of time: seconds where known, or else 1."""
        return self.time_axis.seconds or 1.0

    @property
    def kept(self) -> tuple[slice, slice]:
        """The rows and the columns of the input that the result keeps."""
        return slice(None, None, self.spacing), slice(None, None, self.spacing)

    @property
    def names(self) -> tuple[str, str]:
        """The units of a velocity and of a vorticity, in words."""
        rate = "per frame" if self.time_axis.seconds is None else "per second"
        return f"{_LENGTHS.get(self.spatial_axes.unit, self.spatial_axes.unit)} {rate}", rate

    @cached_property
    def jacobian(self) -> Tensor:
        """(2, 2, y or 1, x or 1): the lengths along u and v of a step to the next column or row."""
        return torch.from_numpy(self.spatial_axes.jacobian(*self._positions))

    @property
    def map_jacobian(self) -> Tensor:
        """The same without a projection's distortion. It tells one input's grid from another's."""
        return torch.from_numpy(self.spatial_axes.map_jacobian(*self._positions))

    @cached_property
    def _inverse(self) -> Tensor:
        inverse: Tensor = torch.linalg.inv(self.jacobian.movedim((0, 1), (-2, -1)))
        return inverse.movedim((-2, -1), (0, 1))

    @cached_property
    def directions(self) -> Directions:
        """What u and v run along, on the result's cells."""
        return directions_of(self.spatial_axes, self.kept)

    @cached_property
    def _positions(self) -> tuple[Array, Array]:
        return self.regrid.positions(self.spatial_axes)

    def locate(self, points: Tensor) -> Tensor:
        """Return the user's (x, y) of points. Longitudes run on across the date line."""
        axes = (torch.from_numpy(axis) for axis in self._positions)
        return torch.stack([_bilinear(axis, points) for axis in axes], dim=-1)

    def points_at(self, places: Tensor) -> Tensor:
        """Invert `locate` by Newton's method, from the nearest of some points. NaN if it fails."""
        sides = (self.regrid.columns.size, self.regrid.rows.size)
        lines = (torch.linspace(0, n - 1, _SEARCHED, device="cpu").double() for n in sides)
        starts = torch.cartesian_prod(*lines)
        located, flat = self.locate(starts), places.reshape(-1, 2)
        scale = located.std(0)
        nearest = [
            (self._offset(some[:, None], located) / scale).square().sum(-1).argmin(1)
            for some in flat.split(4096)
        ]
        points, nudges = starts[torch.cat(nearest)], 1e-3 * torch.eye(2, device="cpu").double()
        for _ in range(_NEWTON_STEPS):
            here = self.locate(points)
            slopes = torch.stack([(self.locate(points + n) - here) / n.sum() for n in nudges], -1)
            step = torch.linalg.solve_ex(slopes, self._offset(flat, here)[..., None])[0][..., 0]
            points, unsettled = points + step, step.norm(dim=-1, keepdim=True) > _LOCATED
            if not unsettled.any():
                break
        return points.masked_fill(unsettled, torch.nan).view_as(places)

    def _offset(self, places: Tensor, origins: Tensor) -> Tensor:
        """Return the difference of places. That of longitudes goes the shorter way round."""
        offset = places - origins
        if self.spatial_axes.spherical:
            offset[..., 0] -= 360 * (offset[..., 0] / 360).round()
        return offset

    def frames_at(self, times: Tensor) -> Tensor:
        """Invert `times`, at the mean rate beyond the first and the last frame."""
        numbers, values = self.time_axis.times, self.time_axis.values
        if values is None:
            return times
        beyond = times - times.clamp(values[0], values[-1])
        within = torch.from_numpy(np.interp(times.numpy(), values, numbers))
        return within + beyond / self.time_axis.rate

    def times(self, frames: Tensor) -> Tensor:
        """Return the result's times of these numbers of frames, which may be fractions."""
        if self.time_axis.values is None:
            return frames
        return torch.from_numpy(
            np.interp(frames.numpy(), self.time_axis.times, self.time_axis.values)
        )

    def jacobian_at(self, points: Tensor) -> Tensor:
        """Return `jacobian` at points, as (..., 2, 2).

        Over `seconds`, it converts a velocity there. Its determinant is the signed area of a pixel.
        """
        return _bilinear(self.jacobian, points).movedim((0, 1), (-2, -1))

    def express(self, flow: Flow, flag: Tensor) -> Flow:
        """Return a method's result as the user gets it, given the flags of the input's cells."""
        flow, flag = self.convert(flow), flag[:, *self.kept].clone()
        if (off_earth := self.spatial_axes.off_earth) is not None:
            flag[:, torch.from_numpy(off_earth[self.kept])] = Flag.NO_FLUID
        placed = partial(self.to_result_grid, flag=flag)
        return replace(
            flow,
            time=self.times(flow.time),
            velocity=placed(flow.velocity),
            vorticity=placed(flow.vorticity),
            divergence=placed(flow.divergence),
            velocity_std=None if flow.velocity_std is None else placed(flow.velocity_std, taps=2),
            image=None if flow.image is None else placed(flow.image),
            flag=flag,
            labels=self._labels,
        )

    def to_result_grid(self, fields: Tensor, flag: Tensor, taps: int = 4) -> Tensor:
        """Resample (time, ..., y, x) to the result's cells, with NaN where `flag` has no fluid."""
        no_fluid = (flag if fields.ndim == 3 else flag[:, None]) == Flag.NO_FLUID
        return self.regrid.to_input(fields, taps)[..., *self.kept].masked_fill(no_fluid, torch.nan)

    def convert(self, flow: Flow) -> Flow:
        """Return a method's result in the user's directions and units, still on its own pixels."""
        jacobian = (self.jacobian / self.seconds).to(flow.velocity)
        vorticity, divergence = _curl_and_divergence(flow, self.jacobian)
        std = flow.velocity_std
        if std is not None:  # In double precision, since squares in SI units can be tiny.
            std = _transform_field(jacobian.double().square(), std.double().square()).sqrt().to(std)
        fields: dict[str, Any] = {
            "velocity": _transform_field(jacobian, flow.velocity),
            "vorticity": vorticity / self.seconds,
            "divergence": divergence / self.seconds,
        } | ({} if std is None else {"velocity_std": std})
        if (off_earth := self.spatial_axes.off_earth) is not None:
            space = self.regrid.nearest(torch.from_numpy(off_earth)).to(flow.flag.device)
            fields = {name: part.masked_fill(space, torch.nan) for name, part in fields.items()}
            fields["flag"] = flow.flag.masked_fill(space, Flag.NO_FLUID)
        return replace(flow, **fields)

    def to_pixels(self, velocity: Tensor) -> Tensor:
        """Return a velocity (2, y, x) on the input's cells and in its units as a method sees it."""
        square = self.regrid.to_square(velocity).double()
        return (_transform_field(self._inverse, square) * self.seconds).to(velocity.dtype)

    @cached_property
    def _labels(self) -> Labels:
        time = self.time_axis.attributes
        attributes = {"time": described_time(time)} if time else {}
        if self.spatial_axes.unit != "pixel" or self.time_axis.seconds is not None:
            attributes |= self._attributes()
        dimensions = (self.time_axis.name, *self.spatial_axes.dimensions)
        coordinates = described_coordinates(self.spatial_axes.part(*self.kept))
        if (angle := self.directions.angle) is not None:
            coordinates = coordinates.assign_coords({ANGLE: angle})
        return Labels(dimensions, coordinates, attributes)

    def _attributes(self) -> dict[str, Any]:
        speed, rate = self.names
        # CF knows neither pixels nor frames. They are counts, which only the long names spell out.
        length = "" if self.spatial_axes.unit == "pixel" else self.spatial_axes.unit
        per = "" if self.time_axis.seconds is None else "s-1"
        velocity, per = f"{length} {per}".strip() or "1", per or "1"
        u, v = self.directions.names
        described = {
            "u": (f"{u}, in {speed}", velocity),
            "v": (f"{v}, in {speed}", velocity),
            "vorticity": (f"vorticity, dv/dx - du/dy, {rate}", per),
            "divergence": (f"divergence, du/dx + dv/dy, {rate}", per),
            "u_std": ("standard deviation of the error of u", velocity),
            "v_std": ("standard deviation of the error of v", velocity),
        }
        return {
            name: {"long_name": long_name, "units": units}
            for name, (long_name, units) in described.items()
        }


def transform_vectors(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply vectors (..., 2) by matrices (..., 2, 2), on the device of the vectors."""
    return (matrices.to(vectors) * vectors[..., None, :]).sum(-1)


def _transform_field(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiply vectors (..., 2, y, x) by a field of matrices (2, 2, y, x)."""
    return matrix[:, 0] * vectors[..., :1, :, :] + matrix[:, 1] * vectors[..., 1:, :, :]


def _curl_and_divergence(flow: Flow, jacobian: Tensor) -> tuple[Tensor, Tensor]:
    """Return the true vorticity and divergence, per frame, of a flow w that is given on a map.

    With the area A = |det J| and the metric G = JᵀJ / A, they are ±curl(A G w) / A and
    div(A w) / A. The method's own derivatives are kept, and only what the map adds is differenced.
    """
    (a, b), (c, d) = jacobian
    determinant = a * d - b * c
    sign, area = determinant.sign().to(flow.vorticity), determinant.abs()
    metric = (jacobian[:, :, None] * jacobian[:, None]).sum(0) / area
    excess = metric - torch.eye(2, dtype=metric.dtype, device=metric.device)[..., None, None]
    if area.numel() == 1 and excess.abs().max() < 1e-9:
        return sign * flow.vorticity, flow.divergence
    velocity = fill(flow.velocity)
    slope_y, slope_x = (
        part.to(velocity)
        for part in torch.gradient(area.log().expand(velocity.shape[-2:]), dim=(-2, -1))
    )
    extra = _transform_field(excess.to(velocity), velocity)
    curl = torch.gradient(extra[:, 1], dim=-1)[0] - torch.gradient(extra[:, 0], dim=-2)[0]
    lowered = velocity + extra
    curl = curl + slope_x * lowered[:, 1] - slope_y * lowered[:, 0]
    spread = slope_x * velocity[:, 0] + slope_y * velocity[:, 1]
    return sign * (flow.vorticity + curl), flow.divergence + spread


def _bilinear(values: Tensor, points: Tensor) -> Tensor:
    """Interpolate (..., y or 1, x or 1) linearly to points, and extrapolate past the edges."""
    corners = []
    for place, size in zip(points.double().unbind(-1), values.shape[:-3:-1], strict=True):
        low = place.nan_to_num().floor().clamp(0, max(size - 2, 0)).long()
        corners.append((low, (low + 1).clamp_max(size - 1), place - low))
    (left, right, across), (top, bottom, down) = corners
    upper, lower = (
        torch.lerp(values[..., row, left], values[..., row, right], across) for row in (top, bottom)
    )
    return torch.lerp(upper, lower, down)


def in_units(name: str, table: Table, units: Units) -> Table:
    """Convert a table from a method's pixels and frames.

    Places and times are those of the result's coordinates. Sizes are true lengths. A circulation
    changes sign where the user's axes are mirrored, as the vorticity does.
    """
    points, strength = torch.stack([table["x"], table["y"]], dim=1), STRENGTHS[name]
    places, area = units.locate(points), torch.linalg.det(units.jacobian_at(points))
    variance = torch.zeros_like(places)
    for step, column in zip(points.new_tensor([[1, 0], [0, 1]]), ("x_std", "y_std"), strict=True):
        slope = units.locate(points + step / 2) - units.locate(points - step / 2)
        variance += (slope * table[column][:, None]).square()
    return table | {
        "time": units.times(table["time"]),
        **dict(zip(("x", "y"), places.T, strict=True)),
        **dict(zip(("x_std", "y_std"), variance.sqrt().T, strict=True)),
        **{column: table[column] * area.abs().sqrt() for column in ("radius", "radius_std")},
        strength: table[strength] * (area if name == "vortices" else area.abs()) / units.seconds,
        f"{strength}_std": table[f"{strength}_std"] * area.abs() / units.seconds,
    }
