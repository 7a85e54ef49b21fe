"""flow.nc, written piece by piece."""

from pathlib import Path

import netCDF4

from torchassim.flow import Flow, as_stored


class FlowWriter:
    """Appends to a file of another name until `finish`, so that a part never passes for a whole."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self._partial = self._path.with_name(path.name + ".partial")
        self._records = 0

    def append(self, flow: Flow) -> None:
        data = as_stored(flow)
        time = data["flag"].dims[0]
        if self._records == 0:
            encoding = {name: {"_FillValue": None} for name in data.coords}
            data.to_netcdf(
                self._partial, engine="netcdf4", unlimited_dims=[time], encoding=encoding
            )
        else:
            with netCDF4.Dataset(self._partial, "a") as file:
                for name, variable in data.variables.items():
                    if time in variable.dims:
                        file[str(name)][self._records : self._records + len(flow)] = variable.values
        self._records += len(flow)

    def finish(self, **attributes: str) -> None:
        with netCDF4.Dataset(self._partial, "a") as file:
            file.setncatts(attributes)
        self._partial.replace(self._path)
