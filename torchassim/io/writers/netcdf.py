"""NetCDF files that are written piece by piece."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import netCDF4
import xarray

from torchassim.flow import Flow, as_stored
from torchassim.io.prefetch import FILES

UNFINISHED = "unfinished"
"""An attribute that a file has until it is whole."""
_SLACK = 2**17
"""Bytes for HDF5's own records."""


class SeriesWriter:
    """Appends to a file of another name until `finish`, so that a part never passes for a whole."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self._partial = self._path.with_name(path.name + ".partial")
        self._records = 0

    def extend(self, pieces: Iterable[xarray.Dataset]) -> None:
        for data in pieces:
            with FILES:
                self._append(data)

    def _append(self, data: xarray.Dataset) -> None:
        time = data["flag"].dims[0]
        stop = self._records + data.sizes[time]
        if self._records == 0:
            self._partial.write_bytes(b"")
        _require_room(self._partial, data.nbytes + _SLACK)
        if self._records == 0:
            encoding = {name: {"_FillValue": None} for name in data.coords}
            data.assign_attrs({UNFINISHED: "Later records are missing."}).to_netcdf(
                self._partial, engine="netcdf4", unlimited_dims=[time], encoding=encoding
            )
        else:
            with netCDF4.Dataset(self._partial, "a") as file:
                for name, variable in data.variables.items():
                    if time in variable.dims:
                        file[str(name)][self._records : stop] = variable.values
        self._records = stop

    def finish(self, **attributes: str) -> None:
        _require_room(self._partial, sum(map(len, attributes.values())) + _SLACK)
        with FILES, netCDF4.Dataset(self._partial, "a") as file:
            file.setncatts(attributes)
            file.delncattr(UNFINISHED)
        with self._partial.open("r+b") as written:
            os.fsync(written.fileno())
        self._partial.replace(self._path)

    def discard(self) -> None:
        """Remove what was not finished."""
        with suppress(OSError):
            self._partial.unlink()


class FlowWriter(SeriesWriter):
    def append(self, flow: Flow) -> None:
        self.extend([as_stored(flow)])


def _require_room(path: Path, size: int) -> None:
    """Let a file grow so much, and shrink again. A write of HDF5's that fails spoils all of it."""
    with path.open("r+b", buffering=0) as file:
        end = file.seek(0, os.SEEK_END)
        try:
            while file.tell() < end + size:
                file.write(bytes(min(end + size - file.tell(), 2**20)))
        finally:
            file.truncate(end)
