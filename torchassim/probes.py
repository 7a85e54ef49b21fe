"""Velocities that were measured at points, as by current meters, drifters or laser anemometers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassim.errors import InputError


class Probes:
    """Measurements of the velocity with independent Gaussian errors, for `assimilate`.

    All are in the coordinates and units of the result. Each argument has one value for each
    measurement, or one for them all.

    Args:
        time: Numbers, or dates if the result has dates.
        x, y: The place.
        u, v: The velocity. NaN or None marks a component that was not observed.
        std: The standard deviation of the error of each component. 0 means exact.
    """

    def __init__(self, time: Any, x: Any, y: Any, u: Any, v: Any, std: Any) -> None:
        given = {"x": x, "y": y, "u": u, "v": v, "std": std}
        columns = {"time": as_numpy(time, "Probes: time", dates=True)}
        columns |= {key: as_numpy(values, f"Probes: {key}") for key, values in given.items()}
        shapes = {key: values.shape for key, values in columns.items() if values.size != 1}
        if len(set(shapes.values())) > 1 or any(values.ndim > 1 for values in columns.values()):
            listed = ", ".join(f"{key} {values.shape}" for key, values in columns.items())
            raise InputError(f"Probes: the shapes are {listed}. Give vectors of one length.")
        vectors = [values.copy() for values in np.broadcast_arrays(*columns.values())]
        require_measurements(*vectors, label="Probes: measurement {}".format)
        self.time = torch.from_numpy(vectors[0]) if vectors[0].dtype == float else vectors[0]
        self.x, self.y, self.u, self.v, self.std = map(torch.from_numpy, vectors[1:])

    def __len__(self) -> int:
        return len(self.x)

    def residual(self, u: Tensor, v: Tensor) -> Tensor:
        """Return (predicted - measured) / std as (measurement, 2), and 0 where not observed."""
        measured = torch.stack([self.u, self.v], dim=-1)
        std = self.std.clamp_min(torch.finfo(torch.float32).eps * self.std.eq(0))
        return normalised_residual(torch.stack([u, v], dim=-1), measured, std)


def normalised_residual(predicted: Tensor, measured: Tensor, std: Tensor) -> Tensor:
    """Take velocities (measurement, 2). The result has the device and dtype of `predicted`."""
    weight = (measured.isfinite() / std[:, None]).nan_to_num()
    return (predicted - measured.nan_to_num().to(predicted)) * weight.to(predicted)


def as_numpy(values: Any, name: str, dates: bool = False) -> NDArray[Any]:
    """Return numbers in double precision, with NaN for masked ones, and any `dates` as text."""
    try:
        if isinstance(values, Tensor):
            values = values.detach().cpu().double()
        array = np.ma.atleast_1d(np.ma.asarray(values))
        first = array.data.flat[0] if array.size else None
        if dates and (array.dtype.kind == "M" or isinstance(first, str) or hasattr(first, "year")):
            return np.asarray(array).astype(str)
        if array.dtype.kind in "mMc":
            raise TypeError(f"they are of type {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error}).") from error


def require_measurements(*columns: NDArray[Any], label: Callable[[int], str]) -> None:
    """Refuse the first row of time, x, y, u, v and std that has a velocity but cannot be used."""
    time, x, y, u, v, std = columns
    faults = {
        "no finite time": ~np.isfinite(time) if time.dtype == float else time == "NaT",
        "no finite x": ~np.isfinite(x),
        "no finite y": ~np.isfinite(y),
        "an infinite velocity. Leave an unobserved component empty": np.isinf([u, v]).any(0),
        "no finite std. Give the standard deviation of its error, or 0 if exact": ~np.isfinite(std),
        "a negative std. Give the standard deviation of its error, or 0 if exact": std < 0,
    }
    found = np.stack(list(faults.values()), axis=1) & ~(np.isnan(u) & np.isnan(v))[:, None]
    for row, fault in np.argwhere(found)[:1]:
        raise InputError(f"{label(int(row))} has {list(faults)[fault]}.")
