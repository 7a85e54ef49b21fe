"""Known velocities to score against."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray
from torch import Tensor

from torchassim.errors import InputError
from torchassim.frames import Frames
from torchassim.io.arrays import as_array, load_npy
from torchassim.io.images import to_tensor
from torchassim.io.listing import find_files

_FLO_TAG = b"PIEH"
_FLO_UNKNOWN = 1e9


def read_truth(where: str | Path, frames: Frames) -> dict[int, Tensor]:
    """Return the true velocity (2, y, x) at the times of `frames` that have one.

    Record k belongs to frame k of the input, counted from 0 before start, stop and stride.
    """
    files = find_files(where, {".flo"}, "truth")
    suffix = files[0].suffix.lower()
    if suffix == ".flo":
        records = {time: _read_flo(files[time]) for time in frames.times if time < len(files)}
    elif suffix == ".npy":
        values = np.atleast_1d(as_array(load_npy(files[0]), str(where)))
        records = {time: values[time] for time in frames.times if time < len(values)}
    else:
        records = _read_netcdf(files[0], frames)
    if not records:
        raise InputError(f"truth: {where} has no record for the frames that are used.")
    for record in records.values():
        if record.shape != (2, *frames.shape):
            raise InputError(
                f"truth: {where} has records of shape {record.shape}, but these frames need "
                f"{(2, *frames.shape)}: u and v at every pixel."
            )
    return {time: to_tensor(record).float() for time, record in records.items()}


def _read_flo(path: Path) -> NDArray[Any]:
    """Read a Middlebury file: a tag, the width, the height, then (u, v) row by row."""
    try:
        data = path.read_bytes()
        width, height = map(int, np.frombuffer(data, "<i4", count=2, offset=4))
        if data[:4] != _FLO_TAG:
            raise ValueError("it does not start with PIEH")
        values = np.frombuffer(data, "<f4", offset=12).reshape(height, width, 2).transpose(2, 0, 1)
    except (OSError, ValueError) as error:
        raise InputError(f"truth: {path} is not a whole .flo file ({error}).") from error
    return np.where(np.abs(values) < _FLO_UNKNOWN, values, np.nan)


def _read_netcdf(path: Path, frames: Frames) -> dict[int, NDArray[Any]]:
    try:
        with xarray.open_dataset(path.resolve(), engine="netcdf4", decode_times=False) as data:
            velocity = data[["u", "v"]].transpose("time", "y", "x")
            # A result of ours may start at any frame, and says at which.
            ours = data.attrs.get("source") == "torchassim"
            times = data["time"].values if ours else range(data.sizes["time"])
            return {
                int(time): velocity.isel(time=index).to_dataarray().values
                for index, time in enumerate(times)
                if int(time) in frames.times
            }
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"truth: {path} cannot be read ({error}). Give NetCDF with u and v on (time, y, x), "
            "a .npy file (time, 2, y, x), or .flo files."
        ) from error
