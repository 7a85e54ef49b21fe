"""Velocity fields with one file for each: Middlebury's .flo, or tables of text."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray
from numpy.typing import NDArray
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.coordinates.quantities import size_in
from torchassim.io.coordinates.space import SpatialAxes
from torchassim.io.readers import vector_text
from torchassim.io.readers.decoding import to_tensor, unzipped
from torchassim.io.readers.files import split_name
from torchassim.io.readers.vector_text import VectorTable, read_table

log = logging.getLogger(__name__)

_FLO = ".flo"
SUFFIXES = {_FLO, *vector_text.SUFFIXES}
_FLO_TAG = b"PIEH"
_FLO_UNKNOWN = 1e9
_SAME_PLACE = 0.02
"""Of a cell."""


def read_flo(path: Path) -> NDArray[Any]:
    """Read a Middlebury file: a tag, the width, the height, then (u, v) row by row."""
    try:
        with unzipped(path) as file:
            data = file.read()
        width, height = map(int, np.frombuffer(data, "<i4", count=2, offset=4))
        if data[:4] != _FLO_TAG:
            raise ValueError("it does not start with PIEH")
        values = np.frombuffer(data, "<f4", offset=12).reshape(height, width, 2).transpose(2, 0, 1)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole .flo file ({error}). Replace it.") from error
    return np.where((np.abs(values) < _FLO_UNKNOWN).all(0), values, np.nan)


def holds_vectors(path: Path) -> bool:
    return split_name(path)[1] == _FLO or vector_text.starts_like_vectors(path)


class VectorFiles:
    def __init__(self, files: Sequence[Path]) -> None:
        self._files = files
        self.has_coordinates = split_name(files[0])[1] != _FLO
        self.first = self._table(0)

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> Tensor:
        return self.read(index)[0].norm(dim=0)

    def read(self, index: int) -> tuple[Tensor, Tensor]:
        """Return the vectors (2, y, x) in the first file's order, and where there is fluid."""
        table = self._table(index)
        velocity, fluid = to_tensor(table.velocity), torch.from_numpy(table.fluid)
        ends = ((table.y, self.first.y, -2), (table.x, self.first.x, -1))
        flipped = [axis for own, first, axis in ends if (own[-1] - own[0]) * np.diff(first)[0] < 0]
        return velocity.flip(flipped), fluid.flip(flipped)

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        incomplete = []
        for index in indices:
            table, file = self._table(index), self._files[index]
            self._require_same_grid(table, file)
            if np.isnan(table.velocity).all():
                raise InputError(
                    f"{file} has no valid vector: all are flagged, masked or NaN. Move it away."
                )
            incomplete += [file] * bool(table.absent)
        if incomplete:
            log.warning(
                "%s and %d more files have no line for some points of the grid, which are filled "
                "in. Check that they are not cut off.",
                incomplete[0],
                len(incomplete) - 1,
            )
        return len(self.first.y), len(self.first.x)

    def spatial_axes(self) -> SpatialAxes | None:
        """Return the files' coordinates. With no unit, they are taken as pixels."""
        if not self.has_coordinates:
            return None
        metres = size_in("m", self.first.length_unit)
        unit = {"units": self.first.length_unit if metres else "1"}
        axes = {
            name: (name, values, {"long_name": f"{name} of the vector", **unit})
            for name, values in (("y", self.first.y), ("x", self.first.x))
        }
        scales = (metres or 1.0,) * 2
        coordinates = xarray.Dataset(coords=axes)
        return SpatialAxes(coordinates, ("y", "x"), ("x", "y"), "m" if metres else "pixel", scales)

    def _table(self, index: int) -> VectorTable:
        if self.has_coordinates:
            return read_table(self._files[index])
        velocity = read_flo(self._files[index])
        y, x = (np.arange(float(size)) for size in velocity.shape[1:])
        return VectorTable(x, y, velocity, np.ones(velocity.shape[1:], bool))

    def _require_same_grid(self, table: VectorTable, file: Path) -> None:
        first = self.first
        same = all(
            len(own) == len(wanted)
            and np.allclose(np.sort(own), np.sort(wanted), 0, _SAME_PLACE * np.ptp(own) / len(own))
            for own, wanted in ((table.x, first.x), (table.y, first.y))
        )
        if not same or table.speed_unit != first.speed_unit:
            raise InputError(
                f"{file} is on another grid than {self._files[0]}: {_described(table)}, against "
                f"{_described(first)}. Choose the files of one grid with a glob."
            )


def _described(table: VectorTable) -> str:
    unit = f" in {table.speed_unit}" if table.speed_unit else ""
    corners = " to ".join(f"({table.x[end]:g}, {table.y[end]:g})" for end in (0, -1))
    return f"{len(table.x)}x{len(table.y)} vectors{unit} from {corners}"
