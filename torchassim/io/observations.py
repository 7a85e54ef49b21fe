"""From observations in the result's coordinates and units to those that a method takes."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchassim.errors import InputError, require
from torchassim.frames import Frames
from torchassim.io.coordinates.dates import times_of_dates
from torchassim.io.coordinates.units import transform_vectors
from torchassim.io.readers.probe_text import read_probes
from torchassim.io.user_residual import UserResidual
from torchassim.points import PointObservation
from torchassim.probes import Probes, as_numpy, normalised_residual

log = logging.getLogger(__name__)

_SMALLEST_STD = 1e-3
"""Of a probe, as a share of `_typical_speed`. A heuristic: it is far below the error of any fit."""
_ROUNDING = 1e-6
"""In steps or pixels: what the conversion may leave of a time at a frame, or a place on an edge."""
_END_TOLERANCE = 0.02
"""In steps past the first or last frame. It allows for milliseconds at 30 frames a second."""

_Residual = Callable[[Tensor, Tensor], Tensor]


def with_observations(frames: Frames, observations: Iterable[Any]) -> Frames:
    """Return the frames with these observations too, checked and in pixels and frames.

    Measurements that lie outside the frames, in space or in time, are left out with a warning.
    """
    listed = [observations] if hasattr(observations, "residual") else observations
    valid = isinstance(listed, Iterable) and not isinstance(listed, str)
    require(valid, "observations", observations, "a list, such as [torchassim.Probes(...)]")
    for observation in listed:
        frames = _with_observation(frames, observation, type(observation).__name__)
    return frames


def with_probes_file(frames: Frames, path: Path) -> Frames:
    scene = frames.scene
    probes = read_probes(path, scene.column_units(), scene.units.time_axis)
    return _with_observation(frames, probes, str(path))


@torch.inference_mode(False)
def _with_observation(frames: Frames, observation: Any, name: str) -> Frames:
    units = frames.scene.units
    time, places = _time_and_places(observation, name, frames)
    time, in_time = _within_time_span(units.frames_at(time), frames)
    points = units.points_at(places)
    faults = {"outside the time span" if not frames.paired else "within no pair": ~in_time}
    size = points.new_tensor(frames.shape[::-1])
    within = points.nan_to_num().clamp_min(-0.5).minimum(size - 0.5)
    faults["outside the frame"] = ~((points - within).abs() < _ROUNDING).flatten(1).all(1)
    points = within
    faults["under the mask"] = _is_masked(time, points, frames)
    jacobian, speed = units.jacobian_at(points) / units.seconds, _typical_speed(frames)
    is_plain = getattr(type(observation), "residual", None) is Probes.residual
    if is_plain:
        faults = {"without a velocity": observation.u.isnan() & observation.v.isnan()} | faults
    numbers = _usable(faults, name, frames)
    if not len(numbers):
        return frames
    if is_plain:
        residual = _probe_residual(observation, jacobian[:, 0], speed)
    else:
        residual = UserResidual.checked(observation, name, jacobian, speed, numbers)
    converted = PointObservation(name, time[numbers], points[numbers], residual, numbers)
    return replace(frames, observations=(*frames.observations, converted))


def _time_and_places(observation: Any, name: str, frames: Frames) -> tuple[Tensor, Tensor]:
    """Return (measurement,) and (measurement, point, 2), in the result's coordinates."""
    if isinstance(observation, type):
        raise InputError(f"observations: {observation.__name__} is a class. Give an instance.")
    if lacking := [key for key in ("time", "x", "y", "residual") if not hasattr(observation, key)]:
        raise InputError(
            f"The observation {name} has no {' and no '.join(lacking)}. It needs the arrays time, "
            "x and y, and the method residual(u, v), as torchassim.Probes has."
        )
    time = as_numpy(observation.time, f"{name}.time", dates=True)
    x, y = (as_numpy(getattr(observation, key), f"{name}.{key}") for key in "xy")
    if time.ndim > 1 or x.shape != y.shape or x.ndim > 2 or len(x) != len(time) or 0 in x.shape[1:]:
        raise InputError(
            f"The observation {name} has time {time.shape}, x {x.shape} and y {y.shape}. For m "
            "measurements of k points each, time must be (m,), and x and y both (m,) or (m, k)."
        )
    if time.dtype != float:
        time_axis = frames.scene.units.time_axis
        time = times_of_dates(time.tolist(), time_axis, lambda n: f"{name}: measurement {n}")
    if not isinstance(observation, Probes) and not all(np.isfinite(a).all() for a in (time, x, y)):
        raise InputError(f"The observation {name} has NaN or infinity in its time, x or y.")
    places = np.stack([x, y], axis=-1)
    return torch.from_numpy(time), torch.from_numpy(places if x.ndim == 2 else places[:, None])


def _nearest_frame(time: Tensor, frames: Frames) -> Tensor:
    times = time.new_tensor(frames.times)
    return torch.bucketize(time, (times[1:] + times[:-1]) / 2)


def _within_time_span(time: Tensor, frames: Frames) -> tuple[Tensor, Tensor]:
    """Return times with their rounding undone, and which lie within the sequence or a pair."""
    times = time.new_tensor(frames.times)
    later = torch.bucketize(time, times)
    inside = later % 2 == 1 if frames.paired else (later > 0) & (later < len(times))
    nearest = times[_nearest_frame(time, frames)]
    tolerance = frames.step * torch.where(inside, _ROUNDING, _END_TOLERANCE)
    at_frame = (time - nearest).abs() <= tolerance
    return nearest.where(at_frame, time), inside | at_frame


def _is_masked(time: Tensor, points: Tensor, frames: Frames) -> Tensor:
    """Return which measurements have a point where the nearest frame has no fluid."""
    scene, (rows, columns) = frames.scene, frames.shape
    x, y = points.round().long().unbind(-1)
    x, y = x.clamp(0, columns - 1), y.clamp(0, rows - 1)
    fluid = frames.fluid.cpu()[y, x]
    if not scene.fluid.fixed or scene.vectors is not None:
        nearest = _nearest_frame(time, frames)
        for number in nearest.unique().tolist():
            now = nearest == number
            fluid[now] &= scene.fluid_at(frames.indices[number])[y[now], x[now]]
    return ~fluid.all(1)


def _usable(faults: dict[str, Tensor], name: str, frames: Frames) -> Tensor:
    """Return the numbers of the measurements without a fault, and say how many those are."""
    usable = torch.ones_like(next(iter(faults.values())))
    reasons = []
    for reason, found in faults.items():
        if count := int((found & usable).sum()):
            reasons.append(f"{count} {reason}")
        usable &= ~found
    used, total = int(usable.sum()), len(usable)
    if reasons:
        log.warning(
            "%s: %d of %d measurements are left out: %s. The result covers %s.",
            *(name, total - used, total, ", ".join(reasons), _extent(frames)),
        )
    log.info("%s: %d of %d measurements are used.", name, used, total)
    return usable.nonzero()[:, 0]


def _extent(frames: Frames) -> str:
    units, names = frames.scene.units, frames.scene.column_units()
    coordinates = units.spatial_axes.coordinates
    ends = torch.tensor([frames.times[0], frames.times[-1]], dtype=torch.float64, device="cpu")
    values = (
        units.times(ends).numpy(),
        *(coordinates[name].values for name in units.spatial_axes.axes),
    )
    return ", ".join(
        f"{key} from {axis.min():.10g} to {axis.max():.10g}" + f" ({names[key]})" * bool(names[key])
        for key, axis in zip(("time", "x", "y"), values, strict=True)
    )


def _typical_speed(frames: Frames) -> float:
    """In pixels per frame: one pixel a step for images, and the first field's RMS for vectors."""
    if frames.vectors is None:
        return 1 / frames.step
    speed = float(frames.vectors(frames.indices[0]).double().square().sum(0).nanmean().sqrt())
    return speed if speed > 0 else 1 / frames.step


def _probe_residual(probes: Probes, jacobian: Tensor, speed: float) -> _Residual:
    """Probes are evaluated on the velocity's device, and only those that are asked for."""
    measured = torch.stack([probes.u, probes.v], dim=-1)
    std = probes.std.maximum(_SMALLEST_STD * speed * torch.linalg.det(jacobian).abs().sqrt())

    def residual(numbers: Tensor, velocity: Tensor) -> Tensor:
        rows = numbers.cpu()
        predicted = transform_vectors(jacobian[rows], velocity[:, 0])
        return normalised_residual(predicted, measured[rows], std[rows])

    return residual
