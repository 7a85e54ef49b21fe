"""A variable of one or many NetCDF files, or of an xarray object, as frames in order of time."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray
from torch import Tensor
from xarray.backends import NetCDF4DataStore

from torchassim.errors import InputError, nearest
from torchassim.io.coordinates.cf import TimeScale, unpacked
from torchassim.io.coordinates.crs import mapping_name
from torchassim.io.coordinates.time import TimeAxis, frame_numbers, require_rising
from torchassim.io.readers.decoding import explained_failure, require_size, to_tensor
from torchassim.io.readers.maps.raster import LAYERS
from torchassim.io.readers.netcdf_axes import Layout, layout_of, spatial_axes_of, time_variable
from torchassim.io.readers.netcdf_classic import stated_size

log = logging.getLogger(__name__)

SUFFIXES = {".nc", ".nc4", ".cdf", ".netcdf"}
_LONGEST_AXIS = 2**22
"""Of any dimension: 40 years of frames every 5 minutes. More would take minutes just to list."""


class _Reopening(xarray.Dataset):
    """xarray opens a closed file again to read from it, but closes it only the first time."""

    __slots__ = ()

    def close(self) -> None:
        self.encoding.get("close", super().close)()


def open_netcdf(path: Path) -> xarray.Dataset:
    """Return a file's variables as they are stored, to be read when they are asked for."""
    with explained_failure(path, "NetCDF"):
        if path.suffix.lower() == ".gz":
            raise InputError(f"{path} is gzipped, so it cannot be read in parts. Unpack it first.")
        if (size := path.stat().st_size) < (stated := stated_size(path)):
            raise EOFError(f"it holds {size} of {stated} bytes")
        options: dict[str, Any] = {"decode_cf": False, "create_default_indexes": False}
        store = NetCDF4DataStore.open(str(path.resolve()))
        with closing(store):
            stored = xarray.open_dataset(store, cache=False, **options)
        data = _Reopening(stored.data_vars.variables, stored.coords, stored.attrs)
        data.encoding["close"] = store.close
        return data


@dataclass(frozen=True, eq=False)
class _Part:
    name: str
    data: xarray.Dataset
    layout: Layout

    def __len__(self) -> int:
        return 1 if self.layout.time is None else self.data.sizes[self.layout.time]


class Gridded:
    time_axis: TimeAxis | None = None
    """None if the files hold no times, or these are not to be used."""

    def __init__(
        self,
        datasets: Mapping[str, xarray.Dataset],
        variable: str | None,
        select: Mapping[str, Any],
        timed: bool,
    ) -> None:
        self.variable = variable or _only_field(*next(iter(datasets.items())))
        self._parts = [self._part(name, data, select) for name, data in datasets.items()]
        self._records = [(part, index) for part in self._parts for index in range(len(part))]
        self._current = first = self._parts[0]
        self.time_name = first.layout.time or "time"
        self.dimensions = first.layout.y, first.layout.x
        self._shape = self._shape_of(first)
        with explained_failure(first.name, "NetCDF"), first.data:
            self.spatial_axes = spatial_axes_of(first.data, self.variable, first.layout, first.name)
        for part in self._parts[1:]:
            self._require_same_grid(part)
        if timed and self._records:
            self._order_by_time()

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> Tensor:
        return self.read(self.variable, index)

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        return self._shape

    def label(self, index: int) -> str:
        part, record = self._records[index]
        name = Path(part.name).name
        return name if part.layout.time is None else f"record {record} of {name}"

    def dimensions_of(self, variable: str) -> tuple[str, ...] | None:
        """Return those of another variable, such as a mask, or None if there is no such one."""
        values = self._parts[0].data.variables.get(variable)
        return None if values is None else tuple(map(str, values.dims))

    def varies(self, variable: str) -> bool:
        """Return whether another variable is given anew for each frame."""
        first = self._parts[0]
        everywhere = all(variable in part.data.variables for part in self._parts)
        timed = first.layout.time in first.data[variable].dims or first.layout.time is None
        return everywhere and timed

    def fields(self) -> list[str]:
        return fields_of(self._parts[0].data)

    def read(self, variable: str, index: int) -> Tensor:
        """Return (y, x) of any variable on the same grid, at the time of a frame."""
        part, record = self._records[index]
        if variable not in part.data.variables:
            part, record = self._parts[0], 0
        if part is not self._current:
            self._current.data.close()
            self._current = part
        layout, values = part.layout, part.data.variables[variable]
        chosen: dict[Any, int] = {dim: 0 for dim, size in values.sizes.items() if size == 1}
        chosen |= dict([(layout.time, record), *layout.selected.items()])
        with explained_failure(part.name, "NetCDF"):
            chunks = dict(zip(values.dims, values.encoding.get("chunksizes") or (), strict=False))
            plane = values.isel(chosen, missing_dims="ignore").load()
            if chunks.get(layout.time, 1) == 1:  # Otherwise its cache holds the next frames.
                part.data.close()
            if set(plane.dims) != {layout.y, layout.x}:
                raise InputError(
                    f"{variable} in {part.name} is on {values.dims}, not on the grid of "
                    f"{self.variable}, {layout.y, layout.x}. Choose another variable."
                )
            image = to_tensor(unpacked(plane.transpose(layout.y, layout.x)))
        if self.spatial_axes is not None and (off_earth := self.spatial_axes.off_earth) is not None:
            image[torch.from_numpy(off_earth)] = torch.nan
        return image

    def _part(self, name: str, data: xarray.Dataset, select: Mapping[str, Any]) -> _Part:
        if self.variable not in (fields := fields_of(data)):
            raise InputError(
                f"variable={self.variable}: {name} has no such field. "
                f"{nearest(self.variable, fields)}"
                f"Choose from {_described(data, fields) or 'another file'}."
            )
        with explained_failure(name, "NetCDF"), data:
            for dimension, size in data[self.variable].sizes.items():
                if size > _LONGEST_AXIS:
                    raise ValueError(f"it claims {size:,} values along {dimension}")
            part = _Part(name, data, layout_of(data, self.variable, select, name))
        self._shape_of(part)  # A vast grid is refused before its coordinates are read.
        return part

    def _shape_of(self, part: _Part) -> tuple[int, int]:
        sizes = part.data.sizes
        return require_size(part.name, sizes[part.layout.y], sizes[part.layout.x])

    def _require_same_grid(self, part: _Part) -> None:
        same = self._shape_of(part) == self._shape
        if same and self.spatial_axes is not None and not self._repeats_first_grid(part):
            with explained_failure(part.name, "NetCDF"), part.data:
                spatial_axes = spatial_axes_of(part.data, self.variable, part.layout, part.name)
            same = spatial_axes is not None and spatial_axes.coincides_with(self.spatial_axes)
        if not same:
            raise InputError(
                f"{part.name} is on another grid than {self._parts[0].name}. "
                "Put them on one grid, or choose the files of one with a glob."
            )

    def _repeats_first_grid(self, part: _Part) -> bool:
        """Return whether it stores the same coordinates and projection, which is quick to tell."""
        with explained_failure(part.name, "NetCDF"), part.data as own:
            stored = self._stored_grid.items()
            return all(n in own.variables and own.variables[n].identical(v) for n, v in stored)

    @cached_property
    def _stored_grid(self) -> dict[str, xarray.Variable]:
        with self._parts[0].data as first:
            axes = self.spatial_axes.axes if self.spatial_axes else ()
            names = filter(None, (*axes, mapping_name(first, self.variable)))
            return {name: first.variables[name].compute() for name in names}

    def _order_by_time(self) -> None:
        scales = [_time_scale(part) for part in self._parts]
        known = [scale for scale in scales if scale is not None]
        if not known:
            return
        if len(known) < len(scales):
            raise InputError(
                f"{self._parts[scales.index(None)].name} has no time, but other files have. "
                "Move it away, or add times=even to take the files in the order of their names."
            )
        first = known[0]
        values = np.concatenate([scale.on(first) for scale in known])
        if absent := np.flatnonzero(~np.isfinite(values)).tolist():
            log.warning(
                "Left out, as their time is missing: %s and %d more.",
                self.label(absent[0]),
                len(absent) - 1,
            )
        order = np.argsort(values, kind="stable")[: len(values) - len(absent)]
        self._records, values = [self._records[index] for index in order], values[order]
        require_rising(values.tolist(), self.label)
        times, step = frame_numbers(values, first.tick) if len(values) else ([], 1.0)
        seconds = first.seconds and first.seconds * step
        attributes = {"long_name": "time", **first.attributes}
        self.time_axis = TimeAxis(
            times, seconds, values.tolist(), self.time_name, attributes, is_stored=True
        )


def _time_scale(part: _Part) -> TimeScale | None:
    with explained_failure(part.name, "NetCDF"), part.data as data:
        if (name := time_variable(data, part.layout.time)) is not None:
            return TimeScale(data.variables[name], part.name)
        start = data.attrs.get("time_coverage_start")
        if len(part) == 1 and isinstance(start, str) and start[4:5] == "-":
            return TimeScale(xarray.Variable((), start), part.name)
        return None


def fields_of(data: xarray.Dataset) -> list[str]:
    return [
        str(name)
        for name, values in data.data_vars.items()
        if values.dtype.kind in "biuf" and sum(size > 4 for size in values.shape) > 1
    ] or [str(name) for name, values in data.data_vars.items() if values.ndim > 1]


def _only_field(name: str, data: xarray.Dataset) -> str:
    """Return the one variable that can be the frames, or list the choices."""
    axes, ancillary = (
        " ".join(str(values.attrs.get(key)) for values in data.values()).split()
        for key in ("coordinates", "ancillary_variables")
    )
    fields = [field for field in fields_of(data) if field not in (*axes, "lon", "lat")]
    likely = [field for field in fields if field not in ancillary] or fields
    likely = [field for field in likely if len(set(data[field].dims) - {LAYERS}) > 2] or likely
    likely = [field for field in likely if "mask" not in field.lower()] or likely
    if len(likely) == 1:
        return likely[0]
    if not fields:
        raise InputError(f"{name} holds no variable on (y, x). Give another file.")
    raise InputError(
        f"{name} holds several fields. Add variable=NAME: {_described(data, fields)}. "
        "For velocities, name two, as in variable=U,V."
    )


def _described(data: xarray.Dataset, fields: Sequence[str]) -> str:
    names = ((field, data[field].attrs.get("long_name")) for field in fields)
    return ", ".join(
        f"{field} ({' '.join(str(more).split())})" if more else field for field, more in names
    )
