"""Georeferenced layers as a CF dataset, so that they are treated as NetCDF is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray
from pyproj import CRS
from xarray.backends import BackendArray
from xarray.core import indexing

from torchassim.io.coordinates.crs import axis_attributes, grid_mapping

NO_ECHO_DBZ = -32.0
"""The bottom of the usual 8-bit scale of reflectivity, 0.5 n - 32."""
_DRY_DBZ = (-40.0, 0.0)
"""Reflectivities that can stand for no echo: under 0.04 mm/h, and not far below any real echo."""
FRAMES = "frame"
"""The dimension of layers that follow each other in time, but have no dates."""
LAYERS = "layer"
"""The dimension of layers of one time, such as heights."""
DOUBT = "georeference_doubt"
"""The attribute of a grid that may be misplaced: what a warning says after the file's name."""
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Coding:
    """From stored numbers to physical values."""

    gain: float = 1.0
    offset: float = 0.0
    no_data: tuple[float, ...] = ()
    """Stored where nothing was measured."""
    no_echo: float | None = None
    """Stored where a radar looked and found nothing."""
    dry: float = np.nan
    """The value that no echo is given."""

    def __post_init__(self) -> None:
        if not np.isfinite([self.gain, self.offset]).all() or self.gain == 0:
            raise ValueError(f"its values have the scale {self.gain} and the offset {self.offset}")

    def decode(self, stored: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype(np.result_type(stored, np.float32)) * self.gain + self.offset
        if self.no_echo is not None:
            values[_equal(stored, self.no_echo)] = self.dry
        for mark in self.no_data:
            values[_equal(stored, mark)] = np.nan
        return values


def _equal(stored: NDArray[Any], mark: float) -> NDArray[np.bool_]:
    """A mark is compared as the array's own precision rounds it."""
    with np.errstate(over="ignore"):
        rounded = stored.dtype.type(mark) if stored.dtype.kind == "f" else np.float64(mark)
    return np.isnan(stored) if np.isnan(mark) else np.equal(stored, rounded)


def dry_reflectivity(coded: float) -> float:
    """Return the dBZ for no echo, given what its mark would be on the file's own scale."""
    return coded if _DRY_DBZ[0] <= coded <= _DRY_DBZ[1] else NO_ECHO_DBZ


@dataclass(frozen=True)
class Layer:
    """One image of a file."""

    name: str
    """Of its quantity, which `variable` chooses."""
    read: Callable[[], NDArray[Any]]
    description: str = ""
    """What tells it from other layers of the same quantity."""
    date: datetime | None = None
    """Its own, in UTC, where a file may hold several times."""
    is_quality: bool = False


def regular_grid(
    shape: tuple[int, int], corner: Any, steps: Any, crs: CRS | None
) -> xarray.Dataset:
    """Return the centres of cells, given (x, y) of the first one's outer corner, and their size.

    Both are in the unit of the system, or in metres without one.
    """
    if not np.isfinite([*corner, *steps]).all() or not all(steps):
        raise ValueError(f"its cells measure {steps[0]} by {steps[1]}, from {tuple(corner)}")
    x, y = (corner[n] + steps[n] * (np.arange(shape[1 - n]) + 0.5) for n in (0, 1))
    along_x, along_y = axis_attributes(crs)
    mapping = {} if crs is None else {"crs": grid_mapping(crs)}
    return xarray.Dataset(coords={"y": ("y", y, along_y), "x": ("x", x, along_x), **mapping})


def raster_dataset(
    grid: xarray.Dataset,
    shape: tuple[int, int],
    layers: Sequence[Layer],
    date: datetime | None,
    extra: str = LAYERS,
) -> xarray.Dataset:
    """Return a variable for each quantity.

    Several layers of one lie along time if each has its own date, and else along `extra`.
    """
    data = grid.copy()
    attributes = {"grid_mapping": "crs"} if "crs" in grid.coords else {}
    if quality := [layer.name for layer in layers if layer.is_quality]:
        attributes["ancillary_variables"] = " ".join(quality)
    for name in dict.fromkeys(layer.name for layer in layers):
        own = [layer for layer in layers if layer.name == name]
        values = _LazyLayers(own, shape)
        dims = ["y", "x"]
        if len(own) > 1 and extra == FRAMES and own[0].date is None:
            dims = [FRAMES, *dims]
        elif len(own) > 1:
            dimension, along = _leading_axis(own, extra)
            if dimension in data.coords and data[dimension].values.tolist() != along[0]:
                dimension = f"{dimension}_{name}"
            data.coords[dimension], dims = (dimension, *along), [dimension, *dims]
        data[name] = xarray.Variable(dims, indexing.LazilyIndexedArray(values), attributes)
    if date is not None and "time" not in data.coords:
        seconds, described = _times([date])
        data.coords["time"] = ((), seconds[0], described)
    return data


def _leading_axis(layers: Sequence[Layer], extra: str) -> tuple[str, tuple[list[Any], Any]]:
    dates = [layer.date for layer in layers if layer.date]
    if len(set(dates)) == len(layers):
        return "time", _times(dates)
    return extra, ([layer.description or n for n, layer in enumerate(layers)], {})


def _times(dates: Sequence[datetime]) -> tuple[list[float], dict[str, str]]:
    seconds = [(date - _EPOCH).total_seconds() for date in dates]
    return seconds, {"units": f"seconds since {_EPOCH}", "calendar": "standard"}


class _LazyLayers(BackendArray):
    """(layer, y, x), or (y, x) of a single one."""

    def __init__(self, layers: Sequence[Layer], shape: tuple[int, int]) -> None:
        self._layers = layers
        self.shape = (len(layers), *shape) if len(layers) > 1 else shape
        self.dtype = np.dtype(np.float32)

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        chosen = self._layers[key[0] if len(key) > 2 else 0]
        if isinstance(chosen, Layer):
            return chosen.read()[key[-2:]]
        return np.stack([layer.read()[key[-2:]] for layer in chosen])
