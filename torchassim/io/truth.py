"""Known velocities to score against."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassim.errors import InputError
from torchassim.frames import Frames
from torchassim.io.coordinates.cf import text, unpacked
from torchassim.io.readers.arrays import as_array, load_npy
from torchassim.io.readers.decoding import explained_failure, to_tensor
from torchassim.io.readers.files import find_files
from torchassim.io.readers.netcdf import open_netcdf
from torchassim.io.readers.piv.flo import read_flo
from torchassim.io.scene import Scene


@dataclass(frozen=True)
class _Records:
    count: int
    read: Callable[[int], NDArray[Any]]
    times: Sequence[float] | None = None
    """Those of a result of ours, which may start at any frame, and says at which."""
    in_pixels: int = 0
    """If they say that they are in pixels per frame, 1 where their y runs down and -1 where up."""


def read_truth(where: str | Path, frames: Frames) -> dict[float, Tensor]:
    """Return the true velocity (2, y, x), as a method sees it, at the records that have one.

    Record k belongs to frame k of the input, counted from 0 before start, stop and stride.
    """
    files = find_files(where, {".flo"}, "truth")
    suffix = files[0].suffix.lower()
    if suffix == ".flo":
        records = _Records(len(files), lambda index: read_flo(files[index]))
    elif suffix == ".npy":
        values = np.atleast_1d(as_array(load_npy(files[0]), str(where)))
        records = _Records(len(values), values.__getitem__)
    else:
        records = _read_netcdf(files[0], frames.scene)
    return _matched(records, frames, where)


def truth_in_pixels(velocity: NDArray[Any], frames: Frames) -> dict[float, Tensor]:
    """The same for an array (time, 2, y, x) in pixels per frame, along the columns and rows."""
    return _matched(_Records(len(velocity), velocity.__getitem__, in_pixels=1), frames, "the array")


def _matched(records: _Records, frames: Frames, where: str | Path) -> dict[float, Tensor]:
    scene = frames.scene
    truth = {
        time: torch.stack([_in_pixels(records, n, scene, where) for n in numbers]).mean(0)
        for time, numbers in _record_numbers(records, frames).items()
        if numbers and max(numbers) < records.count
    }
    if not truth:
        raise InputError(f"truth: {where} has no record for the frames that are used.")
    return truth


def _record_numbers(records: _Records, frames: Frames) -> Mapping[float, Sequence[int]]:
    """Return the records that belong to each time of the result."""
    time_axis, each = frames.scene.units.time_axis, 1 + frames.paired
    if records.times is not None:
        own = np.interp(frames.record_times, time_axis.times, time_axis.values or time_axis.times)
        near = np.isclose(own[:, None], records.times, 1e-12, 1e-9 * np.ptp(own))
        numbers = [np.flatnonzero(row).tolist() for row in near]
    elif frames.paired and records.count <= len(time_axis.times) // 2:
        numbers = [[index // 2] for index in frames.indices[::2]]
    else:
        # A truth that is longer than the input has records for its missing frames too.
        count, last = len(time_axis.times), time_axis.times[-1]
        lacks_frames = isinstance(last, int) and last >= count
        whole = lacks_frames and records.count > count
        flat = list(map(int, frames.times if whole else frames.indices))
        numbers = [flat[first : first + each] for first in range(0, len(flat), each)]
    return dict(zip(frames.record_times, numbers, strict=True))


def _in_pixels(records: _Records, number: int, scene: Scene, where: str | Path) -> Tensor:
    record, regrid = records.read(number), scene.units.regrid
    if record.shape == (2, *scene.whole):
        record = record[(slice(None), *scene.roi)]
    if record.shape != (2, len(regrid.rows.order), len(regrid.columns.order)):
        raise InputError(
            f"truth: {where} has records of shape {record.shape}, but these frames need "
            f"{(2, *scene.whole)}: u and v at every pixel."
        )
    velocity = to_tensor(record).float()
    if records.in_pixels:
        signs = velocity.new_tensor([1, records.in_pixels])[:, None, None]
        return regrid.steps_to_square(velocity * signs).float()
    return scene.units.to_pixels(velocity).float()


def _read_netcdf(path: Path, scene: Scene) -> _Records:
    data, units = open_netcdf(path), scene.units
    choices = [(units.time_axis.name, *units.spatial_axes.dimensions), ("time", "y", "x")]
    for dims in choices:
        if all(name in data and set(data[name].dims) == set(dims) for name in "uv"):
            break
    else:
        raise InputError(
            f"truth: {path} has no u and v on ({', '.join(choices[0])}). Give those, "
            "a .npy file (time, 2, y, x), or .flo files."
        )

    def read(index: int) -> NDArray[Any]:
        with explained_failure(path, "NetCDF"):
            parts = (data.variables[name].isel({dims[0]: index}).load() for name in "uv")
            return np.stack([unpacked(part.transpose(*dims[1:])) for part in parts])

    with data:
        ours = data.attrs.get("source") == "torchassim"
        times = data[dims[0]].values.tolist() if ours else None
        top, bottom = data[dims[1]].values[[0, -1]]
    unit = text(data.variables["u"], "units")
    in_pixels = unit.startswith(("pixel", "px")) and "frame" in unit
    return _Records(data.sizes[dims[0]], read, times, in_pixels * (1 if top < bottom else -1))
