"""Checkpoints that are not many times larger than a result which keeps few of its pixels."""

from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.resize import fill
from torchassim.flow import Flag, Flow, tensors
from torchassim.io.units import Units

_COARSEST = 4
"""The verdict needs the flow at about this spacing."""


def bearable_thinning(units: Units) -> int:
    """Return an n such that every n-th pixel of a piece is enough to make its part of flow.nc."""
    if not units.regrid.is_identity or units.jacobian.numel() > 4:
        return 1
    return max(n for n in range(1, _COARSEST + 1) if units.spacing % n == 0)


def thinned(flow: Flow, every: int) -> Flow:
    fields = {name: values for name, values in tensors(flow).items() if name != "time"}
    return replace(flow, **{name: v[..., ::every, ::every] for name, v in fields.items()})


def thickened(flow: Flow, every: int, fluid: Tensor) -> Flow:
    """Return a thinned flow on all pixels. Those that were kept come back exactly."""
    if every == 1:
        return flow
    fields: dict[str, Any] = {
        name: _interpolated(values, every, fluid)
        for name, values in tensors(flow).items()
        if name not in ("time", "flag")
    }
    rows, columns = (torch.arange(side, device=fluid.device) // every for side in fluid.shape)
    flag = (flow.flag[:, rows][..., columns] % 2).masked_fill(~fluid, Flag.NO_FLUID)
    return replace(flow, flag=flag, **fields)


def _interpolated(values: Tensor, every: int, fluid: Tensor) -> Tensor:
    size = [(side - 1) * every + 1 for side in values.shape[-2:]]
    planes = fill(values).reshape(-1, 1, *values.shape[-2:])
    planes = F.interpolate(planes, size, mode="bilinear", align_corners=True)
    planes = F.pad(planes, (0, fluid.shape[1] - size[1], 0, fluid.shape[0] - size[0]), "replicate")
    whole = planes.reshape(*values.shape[:-2], *fluid.shape)
    whole[..., ::every, ::every] = values
    return whole.masked_fill(~fluid, torch.nan)
