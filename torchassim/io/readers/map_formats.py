"""The formats of gridded maps, and how each is opened."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import xarray

from torchassim.io.readers import netcdf
from torchassim.io.readers.vectors import components, gridded_vectors
from torchassim.io.recording import OpenedRecording, Reader, ReaderOptions


def open_xarray(data: xarray.Dataset | xarray.DataArray, options: ReaderOptions) -> OpenedRecording:
    variable = options.variable
    if isinstance(data, xarray.DataArray):
        data, variable = data.to_dataset(name=str(data.name or "values")), None
    # The copy can be closed without closing the user's file.
    copy = xarray.Dataset(data.data_vars, data.coords, data.attrs)
    return _gridded({"the dataset": copy}, variable, options, ())


def _open_netcdf(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    datasets = {str(file): netcdf.open_netcdf(file) for file in files}
    return _gridded(datasets, options.variable, options, files)


def _gridded(
    datasets: Mapping[str, xarray.Dataset],
    variable: str | None,
    options: ReaderOptions,
    files: Sequence[Path],
) -> OpenedRecording:
    first = next(iter(datasets.values()))
    names = components(first, variable)
    grid = netcdf.Gridded(datasets, names[0] if names else variable, options.select, options.timed)
    vectors = gridded_vectors(grid, first, names, variable is not None) if names else None
    files = files if grid.time_axis is None and len(grid) == len(files) else ()
    axes = grid.time_axis, grid.spatial_axes
    return OpenedRecording(options.name, grid, grid.label, *axes, files, vectors)


MAP_READERS = (Reader(netcdf.SUFFIXES, _open_netcdf),)
