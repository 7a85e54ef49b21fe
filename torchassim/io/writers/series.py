"""forecast.nc and filled.nc: images over time, on the axes of flow.nc."""

from collections.abc import Iterable
from dataclasses import replace
from enum import IntEnum

import numpy as np
import torch
import xarray
from torch import Tensor

from torchassim.flow import Flag, Flow, as_stored, decoded, time_tensor
from torchassim.frames import Frames
from torchassim.io.scene import to_user_units
from torchassim.nowcast.forecast import Prediction

FORMAT_VERSION = 1
"""The layout of both files. A change other than an addition needs a new number."""


class Origin(IntEnum):
    """Where a value of the image comes from. The first three are numbered as in `Flag`."""

    SEEN = 0
    CARRIED = 1
    NO_FLUID = 2
    GUESSED = 3


def forecast_record(frames: Frames, lead: int, step: Prediction) -> xarray.Dataset:
    """Return one step of a forecast, which lies so many steps after the last frame."""
    flow = _in_user_units(frames, len(frames) - 1, step.velocity, step.velocity_std)
    units = frames.scene.units
    flow = replace(flow, time=flow.time.double() + lead * frames.step * units.time_axis.rate)
    data = _with_image(frames, flow, step.image, step.traced, "Forecast of a fluid")
    if step.image_std is not None:
        spread = units.to_result_grid(step.image_std[None].cpu(), flow.flag, taps=2)
        data["image_std"] = _like(data["u"], spread, "spread of the image over the flow's errors")
    return data


def filled_record(frames: Frames, index: int, image: Tensor, traced: Tensor) -> xarray.Dataset:
    """Return one frame, with the input's own values wherever it was seen."""
    flow = _in_user_units(frames, index, image.new_zeros(2, *image.shape), None)
    data = _with_image(frames, flow, image, traced, "Images of a fluid, with their gaps filled")
    scene, seen = frames.scene, (flow.flag == Flag.SEEN).numpy()
    given = scene.images[frames.indices[index]][None, *scene.roi][:, *scene.units.kept].cpu()
    data["image"].values[seen], data["flag"].values[seen] = given.numpy()[seen], Origin.SEEN
    return data.drop_vars(["u", "v"])


def _in_user_units(frames: Frames, index: int, velocity: Tensor, std: Tensor | None) -> Flow:
    """Return a velocity with the time, the flags, the axes and the units of one frame."""
    velocity = velocity[None].cpu()
    nothing = torch.zeros_like(velocity[:, 0])
    flow = Flow(
        time=time_tensor([frames.times[index]], velocity.device),
        velocity=velocity,
        vorticity=nothing,
        divergence=nothing,
        flag=torch.where(frames.fluid.cpu(), nothing, int(Flag.NO_FLUID)).to(torch.int8),
        velocity_std=None if std is None else std[None].cpu(),
    )
    return to_user_units(flow, frames)


def _with_image(
    frames: Frames, flow: Flow, image: Tensor, traced: Tensor, title: str
) -> xarray.Dataset:
    data = as_stored(flow).drop_vars(["vorticity", "divergence"])
    to_result_grid = frames.scene.units.to_result_grid
    values = to_result_grid(image[None].cpu(), flow.flag)
    data["image"] = _like(data["u"], values, "the image, in the units of the input")
    share = to_result_grid(traced[None].float().cpu(), flow.flag, taps=1)
    origin = torch.where(share > 0.5, Origin.CARRIED, Origin.GUESSED)
    origin = origin.masked_fill(share.isnan(), Origin.NO_FLUID).to(torch.int8)
    data["flag"] = _like(data["u"], origin, "where the value of the image comes from").assign_attrs(
        flag_values=np.array(list(Origin), dtype=np.int8),
        flag_meanings=" ".join(kind.name.lower() for kind in Origin),
    )
    return data.assign_attrs(title=title, format_version=np.int32(FORMAT_VERSION))


def _like(other: xarray.DataArray, values: Tensor, long_name: str) -> xarray.DataArray:
    mapped = {key: value for key, value in other.attrs.items() if key == "grid_mapping"}
    attributes = {"long_name": long_name, **mapped}
    return xarray.DataArray(values.numpy(force=True), dims=other.dims, attrs=attributes)


def joined(records: Iterable[xarray.Dataset]) -> xarray.Dataset:
    """Return records as xarray opens them from their file."""
    parts = list(records)
    time = parts[0]["flag"].dims[0]
    stored = xarray.concat(parts, time, data_vars="minimal", coords="minimal", compat="override")
    return decoded(stored)
