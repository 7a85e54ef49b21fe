"""The result type: velocity over time."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchassim.tables import STRENGTHS, Table, during, joined

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
"""The layout of `to_xarray` and so of flow.nc. A new number needs a reader for the old ones."""

DIMENSIONS = ("time", "y", "x")

NO_DATE = "Since 1970-01-01"
"""The origin of times that have no date, since CF demands one.

UDUNITS and VTK read it in any case. xarray knows only "since", and so leaves such times as numbers.
"""
COUNTS_FRAMES = {
    "standard_name": "time",
    "units": f"seconds {NO_DATE}",
    "comment": "These are no seconds and have no date. CF has no time without both.",
}
"""The attributes of a time whose unit is not known."""


class Flag(IntEnum):
    SEEN = 0
    FILLED_IN = 1
    NO_FLUID = 2


_VARIABLES = {
    "velocity": ("u", "v"),
    "vorticity": ("vorticity",),
    "divergence": ("divergence",),
    "velocity_std": ("u_std", "v_std"),
    "flag": ("flag",),
    "image": ("image",),
}
"""The variables of flow.nc that hold each field of a `Flow`. A field that is None has none."""

_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "u": {"long_name": "velocity along x, dx/dt, in pixels per frame", "units": "1"},
    "v": {"long_name": "velocity along y, dy/dt, in pixels per frame", "units": "1"},
    "vorticity": {"long_name": "vorticity, dv/dx - du/dy, per frame", "units": "1"},
    "divergence": {"long_name": "divergence, du/dx + dv/dy, per frame", "units": "1"},
    "u_std": {"long_name": "standard deviation of the error of u", "units": "1"},
    "v_std": {"long_name": "standard deviation of the error of v", "units": "1"},
    "image": {"long_name": "the frames without their noise and gaps, in their own units"},
    "flag": {
        "long_name": "whether the fluid was seen",
        "flag_values": np.array(list(Flag), dtype=np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in Flag),
    },
    "time": {"long_name": "number of the frame in the input, from 0", **COUNTS_FRAMES},
    # With an `axis`, VTK would take these for a latitude and a longitude, and draw a globe.
    "y": {"long_name": "row of the pixel, from the top", "units": "1"},
    "x": {"long_name": "column of the pixel, from the left", "units": "1"},
}


@dataclass(frozen=True, eq=False)
class Labels:
    """The axes and units of a flow, in the terms of its input."""

    dimensions: tuple[str, str, str]
    """The names of time, y and x."""
    coordinates: "xarray.Dataset"
    """All but the time. Its attributes, if it has any, are those of the file."""
    attributes: Mapping[str, Mapping[str, Any]]
    """Of the time and of each field, where they are not those of pixels and frames."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Flow:
    """The flow at the instants of some frames, at the pixel centres.

    Unless the input has axes and units of its own, it is in pixels and frames: x is the column and
    y the row, so v is positive down the screen, and positive vorticity turns clockwise there.
    Values are NaN where there is no fluid, and only there.
    """

    time: Tensor
    """(time,): each frame's number in the input, from 0, or its time in the input's units."""
    velocity: Tensor
    """(time, 2, y, x): u = dx/dt and v = dy/dt. On a map projection, they are over the ground."""
    vorticity: Tensor
    """(time, y, x): dv/dx - du/dy."""
    divergence: Tensor
    """(time, y, x): du/dx + dv/dy."""
    flag: Tensor
    """(time, y, x): 0 seen, 1 not seen and filled in by the method, 2 no fluid."""
    velocity_std: Tensor | None = None
    """(time, 2, y, x): standard deviations of the errors of u and v, if the method gives them."""
    image: Tensor | None = None
    """(time, y, x): the frames without their noise and gaps, from a method that fits them."""
    settings: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    """What the method chose from the data, one entry for each window of frames that it fitted."""
    vortices: Table | None = field(default=None, repr=False)
    """One row for each vortex and time, from a method that finds vortices: see vortices.csv."""
    sources: Table | None = field(default=None, repr=False)
    """The same for sources, with `flux` in place of `circulation`."""
    labels: Labels | None = field(default=None, repr=False)
    """None for a method's own result, which is always in pixels and frames."""

    def __len__(self) -> int:
        return len(self.time)

    @property
    def u(self) -> Tensor:
        return self.velocity[:, 0]

    @property
    def v(self) -> Tensor:
        return self.velocity[:, 1]

    @property
    def u_std(self) -> Tensor | None:
        return None if self.velocity_std is None else self.velocity_std[:, 0]

    @property
    def v_std(self) -> Tensor | None:
        return None if self.velocity_std is None else self.velocity_std[:, 1]

    def to(self, device: str | torch.device) -> "Flow":
        """Return the same flow with its tensors on this device."""
        return replace(self, **{name: value.to(device) for name, value in tensors(self).items()})

    def to_xarray(self) -> "xarray.Dataset":
        """Return the flow as xarray opens it from flow.nc."""
        return decoded(as_stored(self))


def decoded(stored: "xarray.Dataset") -> "xarray.Dataset":
    """Return the variables of a file as xarray opens them."""
    import xarray

    try:
        return xarray.decode_cf(stored, decode_timedelta=False)
    except ValueError:  # The input's calendar is unknown to xarray, so its times stay numbers.
        return stored


def as_stored(flow: Flow) -> "xarray.Dataset":
    """Return the variables and attributes of flow.nc."""
    import xarray

    labels = flow.labels or Labels(DIMENSIONS, pixel_coordinates(*flow.flag.shape[1:]), {})
    dimensions, attributes = labels.dimensions, _ATTRIBUTES | dict(labels.attributes)
    variables, mapped = {}, _reference_to_grid_mapping(labels.coordinates)
    for name, parts in _VARIABLES.items():
        if (values := getattr(flow, name)) is not None:
            planes = values.unbind(1) if len(parts) > 1 else [values]
            for part, plane in zip(parts, planes, strict=True):
                variables[part] = (
                    dimensions,
                    plane.numpy(force=True),
                    {**attributes[part], **mapped},
                )
    time = (dimensions[0], flow.time.numpy(force=True).astype(np.float64), attributes["time"])
    return xarray.Dataset(
        variables,
        {dimensions[0]: time, **labels.coordinates.variables},
        {
            "Conventions": "CF-1.8",
            "title": "Velocity of a fluid, estimated from images",
            "source": "torchassim",
            "history": "Made by torchassim",
            "format_version": np.int32(FORMAT_VERSION),
            **labels.coordinates.attrs,
        },
    )


def is_grid_mapping(variable: "xarray.Variable") -> bool:
    return variable.size <= 1 and not {"grid_mapping_name", "crs_wkt"}.isdisjoint(variable.attrs)


def _reference_to_grid_mapping(coordinates: "xarray.Dataset") -> dict[str, str]:
    names = [str(name) for name, values in coordinates.variables.items() if is_grid_mapping(values)]
    return {"grid_mapping": names[0]} if names else {}


def from_stored(data: "xarray.Dataset") -> Flow:
    """Return the flow in the variables of flow.nc, with its times as they are stored."""
    fields: dict[str, Any] = {}
    attributes: dict[str, Any] = {}
    for name, parts in _VARIABLES.items():
        if all(part in data for part in parts):
            values = np.stack([data[part].values for part in parts], axis=1)
            fields[name] = torch.from_numpy(values).squeeze(1)
            attributes |= {part: data[part].attrs for part in parts}
    time, y, x = map(str, data["flag"].dims)
    attributes["time"], times = data[time].attrs, torch.tensor(data[time].values)
    numbered = attributes["time"].get("long_name") == _ATTRIBUTES["time"]["long_name"]
    return Flow(
        time=times.long() if numbered and (times % 1 == 0).all() else times,
        labels=Labels((time, y, x), data.drop_dims(time).load().drop_encoding(), attributes),
        **fields,
    )


def pixel_coordinates(rows: int, columns: int) -> "xarray.Dataset":
    import xarray

    sizes = {"y": rows, "x": columns}
    return xarray.Dataset(
        coords={n: (n, np.arange(float(size)), _ATTRIBUTES[n]) for n, size in sizes.items()}
    )


def time_tensor(times: Sequence[float], device: torch.device) -> Tensor:
    """Return frame numbers as integers, and other times in double precision."""
    whole = all(isinstance(time, int) for time in times)
    return torch.tensor(times, dtype=torch.int64 if whole else torch.float64, device=device)


def records(flow: Flow, which: slice) -> Flow:
    """Return some of a flow's records."""
    some = {name: value[which] for name, value in tensors(flow).items()}
    some |= {name: during(table, some["time"]) for name, table in tables(flow).items()}
    return replace(flow, **some)


def within(flow: Flow, after: float, before: float = math.inf) -> Flow | None:
    """Return the records that lie strictly between two times, or None if there are none."""
    times = flow.time.tolist()
    first, stop = bisect_right(times, after), bisect_left(times, before)
    if first >= stop:
        return None
    return flow if stop - first == len(flow) else records(flow, slice(first, stop))


def tables(flow: Flow) -> dict[str, Any]:
    """Return the tables of particles that a flow has, by name."""
    return {name: table for name in STRENGTHS if (table := getattr(flow, name)) is not None}


def tensors(flow: Flow) -> dict[str, Any]:
    return {name: value for name, value in vars(flow).items() if isinstance(value, Tensor)}


def concatenate(pieces: Sequence[Flow]) -> Flow:
    """Join flows that follow each other in time."""
    whole: dict[str, Any] = {
        name: torch.cat([getattr(piece, name) for piece in pieces]) for name in tensors(pieces[0])
    }
    whole |= {name: joined([getattr(p, name) for p in pieces]) for name in tables(pieces[0])}
    settings = tuple(entry for piece in pieces for entry in piece.settings)
    return Flow(**whole, settings=settings, labels=pieces[0].labels)
