"""The formats of gridded maps, and how each is opened."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import xarray

from torchassim.errors import InputError
from torchassim.io.coordinates.directions import for_components
from torchassim.io.readers import images, netcdf
from torchassim.io.readers.camera_formats import open_images
from torchassim.io.readers.files import pairs_together
from torchassim.io.readers.maps import hdf5
from torchassim.io.readers.maps.geotiff import geotiff_datasets, is_geotiff
from torchassim.io.readers.maps.knmi import is_knmi, knmi_dataset
from torchassim.io.readers.maps.odim import is_odim, odim_dataset
from torchassim.io.readers.maps.raster import DOUBT
from torchassim.io.readers.netcdf_classic import is_classic
from torchassim.io.readers.vectors import components, gridded_vectors
from torchassim.io.recording import OpenedRecording, Reader, ReaderOptions

log = logging.getLogger(__name__)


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


def _open_hdf5(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    datasets = {str(file): _hdf5_dataset(file) for file in files}
    return _gridded(datasets, options.variable, options, files)


def _hdf5_dataset(path: Path) -> xarray.Dataset:
    if not is_classic(path):
        with hdf5.opened(path) as file:
            if is_odim(file):
                return odim_dataset(file, path)
            if is_knmi(file):
                return knmi_dataset(file, path)
    return netcdf.open_netcdf(path)


def _is_known_hdf5(path: Path) -> bool:
    """Other layouts are left to plug-ins. A file that does not open is taken, to say why."""
    try:
        with hdf5.opened(path) as file:
            return is_odim(file) or is_knmi(file) or hdf5.is_netcdf(file)
    except InputError:
        return hdf5.has_signature(path) or is_classic(path)


def _open_geotiff(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    """These are images too, so `pixel_size` and `dt` may replace what they say."""
    if options.key != "input":
        return open_images(files, options)
    files = pairs_together(list(files))
    found = _gridded(geotiff_datasets(files, options), options.variable, options, files)
    return replace(
        found,
        time_axis=found.time_axis and replace(found.time_axis, is_stored=False),
        spatial_axes=found.spatial_axes and replace(found.spatial_axes, is_of_image=True),
    )


def _gridded(
    datasets: Mapping[str, xarray.Dataset],
    variable: str | None,
    options: ReaderOptions,
    files: Sequence[Path],
) -> OpenedRecording:
    first = next(iter(datasets.values()))
    names = components(first, variable)
    if DOUBT in first.attrs:
        log.warning("%s %s", next(iter(datasets)), first.attrs[DOUBT])
    grid = netcdf.Gridded(datasets, names[0] if names else variable, options.select, options.timed)
    vectors = gridded_vectors(grid, first, names, variable is not None) if names else None
    files = files if grid.time_axis is None and len(grid) == len(files) else ()
    spatial_axes = grid.spatial_axes
    if names and spatial_axes is not None:
        spatial_axes = for_components(spatial_axes, names[0], first.variables[names[0]])
    axes = grid.time_axis, spatial_axes
    return OpenedRecording(options.name, grid, grid.label, *axes, files, vectors)


MAP_READERS = (
    Reader(netcdf.SUFFIXES, _open_netcdf),
    Reader(hdf5.SUFFIXES, _open_hdf5, _is_known_hdf5),
    Reader(images.TIFF_SUFFIXES, _open_geotiff, is_geotiff),
)
