"""NetCDF files that are written piece by piece."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import netCDF4
import xarray

from torchassim.flow import Flow, as_stored


class SeriesWriter:
    """Appends to a file of another name until `finish`, so that a part never passes for a whole."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self._partial = self._path.with_name(path.name + ".partial")
        self._records = 0

    def extend(self, pieces: Iterable[xarray.Dataset]) -> None:
        for data in pieces:
            time = data["flag"].dims[0]
            stop = self._records + data.sizes[time]
            if self._records == 0:
                encoding = {name: {"_FillValue": None} for name in data.coords}
                data.to_netcdf(
                    self._partial, engine="netcdf4", unlimited_dims=[time], encoding=encoding
                )
            else:
                with netCDF4.Dataset(self._partial, "a") as file:
                    for name, variable in data.variables.items():
                        if time in variable.dims:
                            file[str(name)][self._records : stop] = variable.values
            self._records = stop

    def finish(self, **attributes: str) -> None:
        with netCDF4.Dataset(self._partial, "a") as file:
            file.setncatts(attributes)
        self._partial.replace(self._path)

    def discard(self) -> None:
        """Remove what was not finished."""
        with suppress(OSError):
            self._partial.unlink()


class FlowWriter(SeriesWriter):
    def append(self, flow: Flow) -> None:
        self.extend([as_stored(flow)])
