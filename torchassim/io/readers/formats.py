"""The table of built-in file formats, and how each is opened."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import xarray

from torchassim.errors import InputError, require
from torchassim.io.coordinates.time import TimeAxis, require_rising
from torchassim.io.readers import images, netcdf, vector_files, video
from torchassim.io.readers.arrays import image_stack, load_npy
from torchassim.io.readers.files import of_kind, pairs_together, some
from torchassim.io.readers.vectors import Vectors, components, gridded_vectors
from torchassim.io.recording import OpenedRecording, Reader, ReaderOptions


def require_plain(options: ReaderOptions, selects: bool = False) -> None:
    """Refuse `variable`, and unless the format `selects`, `select` too."""
    name, variable, select = options.name, options.variable, dict(options.select)
    require(variable is None, "variable", variable, f"left out, as {name} is not NetCDF")
    require(selects or not select, "select", select, f"left out, as {name} has no extra dimension")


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


def _open_video(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    require_plain(options)
    if len(files) > 1:
        raise InputError(
            f"{options.key}: {options.name} holds several videos: {some(files)}. Give one of them."
        )
    film, time_axis = video.Video(files[0]), None
    if options.timed:
        require_rising(film.seconds, lambda index: f"frame {index} of {files[0]}")
        time_axis = TimeAxis.of(film.seconds, film.tick, film.rate)
    return OpenedRecording(options.name, film, time_axis=time_axis)


def _open_arrays(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    if len(files) > 1 or options.key != "input":
        return _open_images(files, options)
    require_plain(options)
    return OpenedRecording(options.name, image_stack(load_npy(files[0]), options.name))


def _open_images(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    require_plain(options, selects=bool(of_kind(files, images.TIFF_SUFFIXES)))
    files = pairs_together(list(files))
    source = images.ImageFiles(files, options.select)

    def label(index: int) -> str:
        file, page = source.pages[index]
        return file.name if len(source) == len(files) else f"page {page + 1} of {file.name}"

    pages = [page for _, page in source.pages]
    alike = pages == list(range(len(source) // len(files))) * len(files)
    return OpenedRecording(options.name, source, label, files=files if alike else ())


def _open_vectors(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    require_plain(options)
    source = vector_files.VectorFiles(files)
    first = source.first
    vectors = Vectors(source.read, first.speed_unit, first.seconds, not source.has_coordinates)
    return OpenedRecording(
        options.name, source, lambda n: files[n].name, None, source.spatial_axes(), files, vectors
    )


READERS = (
    Reader(video.SUFFIXES, _open_video),
    Reader(netcdf.SUFFIXES, _open_netcdf),
    Reader({".npy"}, _open_arrays),
    Reader(vector_files.SUFFIXES, _open_vectors, vector_files.holds_vectors, holds_vectors=True),
    Reader(images.SUFFIXES, _open_images),
)
"""The first that recognises a file reads it, and the first that finds files in a folder, those."""
