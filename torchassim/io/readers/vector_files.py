"""A series of velocity fields on one grid, in one file or in many."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
import xarray
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.coordinates.quantities import in_base_units
from torchassim.io.coordinates.space import SpatialAxes
from torchassim.io.coordinates.time import TimeAxis
from torchassim.io.readers.decoding import to_tensor
from torchassim.io.readers.piv.acquisition import JITTER, acquisition_times
from torchassim.io.readers.piv.field import SAME_PLACE, FieldFile, VectorField

log = logging.getLogger(__name__)


class VectorFiles:
    def __init__(self, files: Sequence[Path], open_file: Callable[[Path], FieldFile]) -> None:
        self.files, self._open = files, lru_cache(maxsize=1)(open_file)
        self.one_each = len(self._open(files[0]).numbers) == 1
        """Whether each file holds one field. The others are then not opened until they are used."""
        self._records = [
            (file, place)
            for file in files
            for place in range(1 if self.one_each else len(self._open(file).numbers))
        ]
        self.first = self._field(0)

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> Tensor:
        return self.read(index)[0].norm(dim=0)

    def label(self, index: int) -> str:
        file, place = self._records[index]
        return file.name if self.one_each else f"field {place + 1} of {file.name}"

    def read(self, index: int) -> tuple[Tensor, Tensor]:
        """Return the vectors (2, y, x) in the first field's order, and where there is fluid."""
        field = self._field(index) if index else self.first
        velocity, fluid = to_tensor(field.velocity), torch.from_numpy(field.fluid)
        ends = ((field.y, self.first.y, -2), (field.x, self.first.x, -1))
        flipped = [
            axis for own, first, axis in ends if (own[-1] > own[0]) != (first[-1] > first[0])
        ]
        return velocity.flip(flipped), fluid.flip(flipped)

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        findings, doubtful = defaultdict(list), []
        for index in indices:
            field, name = self._field(index) if index else self.first, self._name(index)
            self._require_same_grid(field, name)
            doubtful.append(field.doubtful_share)
            if np.isnan(field.velocity).all():
                raise InputError(
                    f"{name} has no valid vector: all are flagged, masked or NaN. Move it away."
                )
            for finding in _findings(field):
                findings[finding].append(name)
        if np.mean(doubtful) > 0.5:
            raise InputError(
                f"{name} has most of its vectors marked by a flag, a mask or a status, which may "
                "mean either valid or invalid. Give that column the heading valid or invalid."
            )
        for finding, names in findings.items():
            more = f" and {len(names) - 1} more" * (len(names) > 1)
            log.warning("In %s%s, %s", names[0], more, finding)
        return len(self.first.y), len(self.first.x)

    def spatial_axes(self) -> SpatialAxes:
        """Return the files' coordinates. With no unit, they are taken as pixels."""
        first = self.first
        size, base = in_base_units(first.length_unit)
        if base == "degree" and np.abs(first.y).max() <= 90:
            axes = {"lat": ("lat", first.y, {"units": "degrees_north"})}
            axes["lon"] = ("lon", first.x, {"units": "degrees_east"})
            globe = xarray.Dataset(coords=axes)
            return SpatialAxes(
                globe, ("lat", "lon"), ("lon", "lat"), "m", spherical=True, is_map=True
            )
        unit = {"m": "m", "pixel": "pixel", "": "pixel"}.get(base, "")
        stated = {"units": "1" if unit == "pixel" else first.length_unit}
        axes = {
            name: (name, values, {"long_name": f"{name} of the vector", **stated})
            for name, values in (("y", first.y), ("x", first.x))
        }
        return SpatialAxes(xarray.Dataset(coords=axes), ("y", "x"), ("x", "y"), unit, (size, size))

    def time_axis(self) -> TimeAxis | None:
        """Return the times that the files state, or the numbers of the fields in a single file.

        Shifts in pixels are between two pulses, which the time between fields would not convert.
        """
        if in_base_units(self.first.speed_unit)[1].endswith("/s") and self.first.time is not None:
            times = acquisition_times(len(self), lambda index: self._field(index).time)
            if times is not None:
                return TimeAxis.of(times.tolist(), JITTER * np.diff(times).min())
        if self.one_each or len(self.files) > 1:
            return None
        numbers = self._open(self.files[0]).numbers
        return TimeAxis([number - numbers[0] for number in numbers])

    def _name(self, index: int) -> str:
        file, place = self._records[index]
        return str(file) if self.one_each else f"{file} (field {place + 1})"

    def _field(self, index: int) -> VectorField:
        file, place = self._records[index]
        fields = self._open(file)
        if self.one_each and len(fields.numbers) > 1:
            raise InputError(
                f"{file} holds {len(fields.numbers)} fields, but {self.files[0]} holds one. "
                "Choose the files of one series with a glob."
            )
        return fields.read(fields.numbers[place])

    def _require_same_grid(self, field: VectorField, name: str) -> None:
        first = self.first
        same = all(
            len(own) == len(wanted)
            and np.allclose(np.sort(own), np.sort(wanted), 0, SAME_PLACE * np.ptp(own) / len(own))
            for own, wanted in ((field.x, first.x), (field.y, first.y))
        )
        if not same or _frame_of_reference(field) != _frame_of_reference(first):
            raise InputError(
                f"{name} is on another grid than {self._name(0)}: {_described(field)}, against "
                f"{_described(first)}. Choose the files of one grid with a glob."
            )


def _frame_of_reference(field: VectorField) -> tuple[object, ...]:
    return in_base_units(field.length_unit), in_base_units(field.speed_unit), field.z or 0


def _findings(field: VectorField) -> Iterator[str]:
    """Yield what may have been misread."""
    if field.listed is not None:
        yield "some points of the grid have no line, and are filled in. Check for a cut-off file."
    if (value := field.suspect_value()) is not None:
        found = f"some vectors are exactly {value:g}"
        yield (
            f"{found if value else 'a block of vectors is exactly zero'}. They count as measured "
            f"unless missing={value:g} is given: do so if they are masked or rejected."
        )
    if field.unused_flag:
        yield (
            f"{field.unused_flag} looks like a flag, and is unused. If it marks vectors, give it "
            "the heading valid (above 0 is kept) or invalid (only 0 is kept)."
        )
    if in_base_units(field.length_unit)[1] == "m" and not field.speed_unit:
        yield (
            f"u and v have no unit, and are taken as {field.length_unit} per frame. Add theirs to "
            "their headings, as in u [m/s]."
        )


def _described(field: VectorField) -> str:
    unit = f" in {field.speed_unit}" if field.speed_unit else ""
    corners = " to ".join(f"({field.x[end]:g}, {field.y[end]:g})" for end in (0, -1))
    plane = "" if field.z is None else f" at z = {field.z:g}"
    where = f"{corners} {field.length_unit}".strip()
    return f"{len(field.x)}x{len(field.y)} vectors{unit} from {where}{plane}"
