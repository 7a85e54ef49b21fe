"""What the radar formats in HDF5 share."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from torchassim.errors import InputError
from torchassim.io.readers.decoding import explained_failure, require_size
from torchassim.io.readers.maps.raster import Coding

SUFFIXES = {".h5", ".hdf", ".hdf5", ".hd5", ".he5"}
_HDF5, _HDF4 = b"\x89HDF", b"\x0e\x03\x13\x01"


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """The library itself refuses a file that is shorter than its header states."""
    with explained_failure(path, "HDF5"):
        if path.suffix.lower() == ".gz":
            raise InputError(f"{path} is gzipped, so it cannot be read in parts. Unpack it first.")
        if has_signature(path, _HDF4):
            raise InputError(
                f"{path} is HDF4, which cannot be read. Convert it to NetCDF or GeoTIFF, "
                "as gdal_translate does."
            )
        with h5py.File(path, "r") as file:
            yield file


def has_signature(path: Path, signature: bytes = _HDF5) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(signature)) == signature
    return False


def is_netcdf(file: h5py.File) -> bool:
    scaled = ("DIMENSION_LIST" in member.attrs for member in members(file, ".*"))
    return "_NCProperties" in file.attrs or any(scaled)


def members(group: h5py.Group, pattern: str) -> list[Any]:
    """Return those whose names match, with data2 before data10. Links are not followed."""
    names = sorted(
        (name for name in group if re.fullmatch(pattern, name)), key=lambda n: (len(n), n)
    )
    return [group[n] for n in names if isinstance(group.get(n, getlink=True), h5py.HardLink)]


def attributes(group: h5py.Group, name: str | None = None) -> dict[str, Any]:
    """Return those of a group, or of its member if it has that, as plain numbers and text."""
    found = [group] if name is None else members(group, name)
    return {key: _plain(value) for member in found for key, value in member.attrs.items()}


def _plain(value: Any) -> Any:
    values = np.ravel(value).tolist()
    value = values[0] if len(values) == 1 else values
    return value.decode("latin-1").strip("\0 ") if isinstance(value, bytes) else value


def image_shape(image: h5py.Dataset, path: Path) -> tuple[int, int]:
    if image.ndim != 2 or image.dtype.kind not in "iuf":
        raise ValueError(f"{image.name} is no image, but {image.shape} of {image.dtype}")
    if image.external or image.is_virtual:
        raise InputError(f"{path} keeps {image.name} in other files. Join them with h5repack.")
    require_size(path, 1, math.prod(image.chunks or ()))
    return require_size(path, *image.shape)


def image_reader(image: h5py.Dataset, path: Path, coding: Coding) -> Callable[[], NDArray[Any]]:
    """Return a function that opens the file again and decodes the image."""
    name, path = image.name, path.absolute()

    def read() -> NDArray[Any]:
        with opened(path) as file:
            return coding.decode(file[name][()]).astype(np.float32, copy=False)

    return read


def required(found: dict[str, Any], key: str) -> Any:
    if key not in found:
        raise ValueError(f"it lacks the attribute {key}")
    return found[key]


def polar_volume(path: Path) -> InputError:
    return InputError(
        f"{path} holds a radar's polar scans, in range and azimuth, not a map. Give a Cartesian "
        "product, such as a composite or a CAPPI, or grid the scans with wradlib or Py-ART."
    )
