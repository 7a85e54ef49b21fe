"""Any input, opened: its images, their times, and where their pixels lie."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import xarray
from torch import Tensor

from torchassim.errors import InputError, require
from torchassim.io.coordinates.space import SpatialAxes
from torchassim.io.coordinates.time import TimeAxis, require_rising
from torchassim.io.readers import images, netcdf, vector_text, video
from torchassim.io.readers.arrays import ImageStack, load_npy
from torchassim.io.readers.files import (
    find_files,
    list_files,
    of_kind,
    pairs_together,
    some,
    split_name,
)
from torchassim.io.readers.vector_files import FLO, VectorFiles, vector_suffixes
from torchassim.io.readers.vectors import Vectors, components, gridded_vectors

_ARRAYS = {".npy"}
_VECTORS = FLO | vector_text.SUFFIXES
_KINDS = (video.SUFFIXES, netcdf.SUFFIXES, _ARRAYS, images.SUFFIXES, _VECTORS)


class Images(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Tensor: ...

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        """Return the (rows, columns) of these images, or refuse one that is bad."""


@dataclass(frozen=True, eq=False)
class Recording:
    name: str
    images: Images
    label: Callable[[int], str] = "frame {}".format
    """Names a frame for the user."""
    time_axis: TimeAxis | None = None
    """None unless the input holds times."""
    spatial_axes: SpatialAxes | None = None
    """None unless it holds coordinates."""
    files: Sequence[Path] = ()
    """Its files, in order, where each holds as many frames as the others."""
    vectors: Vectors | None = None
    """None unless it holds velocities."""


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def open_recording(
    source: Any,
    skip: Collection[Path] = (),
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    timed: bool = True,
    key: str = "input",
) -> Recording:
    """Open files, but for those to `skip`, or an array. Unless `timed`, no times are read."""
    select = select or {}
    if isinstance(source, xarray.DataArray):
        source, variable = source.to_dataset(name=str(source.name or "values")), None
    if isinstance(source, xarray.Dataset):
        # The copy can be closed without closing the user's file.
        datasets = {"the dataset": xarray.Dataset(source.data_vars, source.coords, source.attrs)}
        return _gridded("The dataset", datasets, variable, select, timed, ())
    name, files = "The array", []
    if is_path(source):
        name = str(source)
        require(name != "", key, source, "a path")
        files = find_files(source, _kind(source, skip, variable, key), key, skip)
    suffix = split_name(files[0])[1] if files else None
    if suffix in netcdf.SUFFIXES:
        datasets = {str(file): netcdf.open_netcdf(file) for file in files}
        return _gridded(name, datasets, variable, select, timed, files)
    require(variable is None, "variable", variable, f"left out, as {name} is not NetCDF")
    if suffix not in (".tif", ".tiff"):
        require(not select, "select", dict(select), f"left out, as {name} has no extra dimension")
    if suffix is None:
        return Recording(name, ImageStack(source, name))
    if suffix in video.SUFFIXES:
        return _video(name, files, timed, key)
    if suffix in _VECTORS and key == "input":
        return _vector_files(name, files)
    if suffix in _ARRAYS and len(files) == 1 and key == "input":
        return Recording(name, ImageStack(load_npy(files[0]), name))
    if suffix not in images.SUFFIXES | _ARRAYS:
        raise InputError(
            f"{key}: {files[0]} is not of a kind that can be read. Give files that end in "
            f"{', '.join(sorted(set().union(*_KINDS)))}."
        )
    files = pairs_together(files)
    return _image_files(name, images.ImageFiles(files, select), files)


def _kind(where: Any, skip: Collection[Path], variable: str | None, key: str) -> set[str]:
    """Return the suffixes of the frames, in a folder that may hold a preview or a truth too."""
    skipped = {file.resolve() for file in skip}
    found = [file for file in list_files(where, key) if file.resolve() not in skipped]
    if variable is not None and of_kind(found, netcdf.SUFFIXES):
        return netcdf.SUFFIXES
    if len(of_kind(found, images.SUFFIXES)) > 1 or of_kind(found, {".tif", ".tiff"}):
        return images.SUFFIXES
    kind = next((kind for kind in _KINDS[:-1] if of_kind(found, kind)), None)
    if kind in (None, images.SUFFIXES) and key == "input":
        vectors = vector_suffixes(of_kind(found, _VECTORS))
        if len(vectors) > (kind is not None):  # One picture may be a preview of them.
            return {vectors[0]}
    return kind or set().union(*_KINDS[:-1], FLO)


def _gridded(
    name: str,
    datasets: Mapping[str, xarray.Dataset],
    variable: str | None,
    select: Mapping[str, Any],
    timed: bool,
    files: Sequence[Path],
) -> Recording:
    first = next(iter(datasets.values()))
    names = components(first, variable)
    source = netcdf.Gridded(datasets, names[0] if names else variable, select, timed)
    vectors = gridded_vectors(source, first, names, variable is not None) if names else None
    files = files if source.time_axis is None and len(source) == len(files) else ()
    return Recording(
        name, source, source.label, source.time_axis, source.spatial_axes, files, vectors
    )


def _vector_files(name: str, files: Sequence[Path]) -> Recording:
    source = VectorFiles(files)
    first = source.first
    vectors = Vectors(source.read, first.speed_unit, first.seconds, not source.has_coordinates)
    return Recording(
        name, source, lambda n: files[n].name, None, source.spatial_axes(), files, vectors
    )


def _video(name: str, files: Sequence[Path], timed: bool, key: str) -> Recording:
    if len(files) > 1:
        raise InputError(f"{key}: {name} holds several videos: {some(files)}. Give one of them.")
    source = video.Video(files[0])
    if not timed:
        return Recording(name, source)
    require_rising(source.seconds, lambda index: f"frame {index} of {files[0]}")
    return Recording(name, source, time_axis=TimeAxis.of(source.seconds, source.tick, source.rate))


def _image_files(name: str, source: images.ImageFiles, files: Sequence[Path]) -> Recording:
    def label(index: int) -> str:
        file, page = source.pages[index]
        return file.name if len(source) == len(files) else f"page {page + 1} of {file.name}"

    pages = [page for _, page in source.pages]
    alike = pages == list(range(len(source) // len(files))) * len(files)
    return Recording(name, source, label, files=files if alike else ())
