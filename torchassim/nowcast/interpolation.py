"""The flow between its records."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchassim.errors import InputError, require
from torchassim.flow import Flag, Flow


def interpolate(flow: Flow, times: Any) -> Flow:
    """Return the flow at any times from its first record to its last, in its own axes and units.

    The fields follow a cubic in time through the records, and error bars and images a line.

    Args:
        flow: What `assimilate` returns.
        times: A number or a sequence of numbers, on the scale of `flow.time`.
    """
    require(isinstance(flow, Flow), "flow", type(flow).__name__, "a torchassim.Flow")
    known = flow.time.double()
    wanted = _checked(times, known)
    last = len(known) - 1
    left = torch.searchsorted(known, wanted, right=True) - 1
    right = (left + 1).clamp_max(last)
    span = known[right] - known[left]
    share = torch.where(span > 0, (wanted - known[left]) / span, 0)
    right = torch.where(share > 0, right, left)

    def each(numbers: Tensor, fields: Tensor) -> Tensor:
        return numbers.to(fields.dtype).reshape(-1, *[1] * (fields.ndim - 1))

    def straight(fields: Tensor) -> Tensor:
        return torch.lerp(fields[left], fields[right], each(share, fields))

    def cubic(fields: Tensor) -> Tensor:
        """Hermite's, with each slope taken between the neighbours of a record."""
        rise, bends = fields[right] - fields[left], []
        for early, late in (((left - 1).clamp_min(0), right), (left, (right + 1).clamp_max(last))):
            ratio = (span / (known[late] - known[early])).nan_to_num(0, 0, 0)
            bends.append(((fields[late] - fields[early]) * each(ratio, fields) - rise).nan_to_num())
        # The first and the last interval have one neighbour only, and are parabolas.
        start = torch.where(each(left == 0, fields) > 0, -bends[1], bends[0])
        end = torch.where(each(right == last, fields) > 0, -bends[0], bends[1])
        s = each(share, fields)
        return straight(fields) + s * (1 - s) * ((1 - s) * start - s * end)

    flag = flow.flag[left].maximum(flow.flag[right])
    return replace(
        flow,
        time=wanted,
        velocity=cubic(flow.velocity),
        vorticity=cubic(flow.vorticity),
        divergence=cubic(flow.divergence),
        velocity_std=None if flow.velocity_std is None else straight(flow.velocity_std),
        image=None if flow.image is None else straight(flow.image),
        flag=flag.maximum(each(share > 0, flag) * int(Flag.FILLED_IN)),
        vortices=None,
        sources=None,
    )


def _checked(times: Any, known: Tensor) -> Tensor:
    try:
        wanted = torch.atleast_1d(torch.as_tensor(times, dtype=known.dtype, device=known.device))
    except (TypeError, ValueError, RuntimeError):
        wanted = known[:0]
    numbers = wanted.ndim == 1 and len(wanted) > 0
    require(numbers, "times", times, "a number or a list of numbers, on the scale of flow.time")
    if len(outside := wanted[~((known[0] <= wanted) & (wanted <= known[-1]))]):
        raise InputError(
            f"times: {float(outside[0]):.10g} is outside the flow, which runs from "
            f"{float(known[0]):.10g} to {float(known[-1]):.10g}. torchassim.forecast goes further."
        )
    return wanted.contiguous()
