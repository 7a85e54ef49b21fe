"""The flow between its records."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchassim.dynamics.models import candidate_models, require_dynamics
from torchassim.dynamics.tendency import Equations
from torchassim.errors import InputError, require
from torchassim.fields.kinematics import kinematics_of_state
from torchassim.fields.resize import fill
from torchassim.flow import Flag, Flow, as_stored, records
from torchassim.frames import usual_step
from torchassim.nowcast.extrapolation import Domain, fitted_divergence


def interpolate(flow: Flow, times: Any, *, dynamics: str | Equations | None = None) -> Flow:
    """Return the flow at any times from its first record to its last, in its own axes and units.

    The fields follow a cubic in time through the records, and error bars and images a line.

    Args:
        flow: What `assimilate` returns.
        times: A number or a sequence of numbers, on the scale of `flow.time`.
        dynamics: A model, as for `forecast`, which takes the place of the cubic: it is run from the
            records on either side, and the two runs are blended. The flow must be in pixels and
            frames.
    """
    require_dynamics(dynamics, prefix="")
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

    fields = torch.cat([flow.velocity, flow.vorticity[:, None], flow.divergence[:, None]], dim=1)
    if dynamics is None:
        fields = cubic(fields)
    else:
        fields = straight(fields) + _model_curvature(flow, dynamics, left, share)
    flag = flow.flag[left].maximum(flow.flag[right])
    return replace(
        flow,
        time=wanted,
        velocity=fields[:, :2],
        vorticity=fields[:, 2],
        divergence=fields[:, 3],
        velocity_std=None if flow.velocity_std is None else straight(flow.velocity_std),
        image=None if flow.image is None else straight(flow.image),
        flag=flag.maximum(each(share > 0, flag) * int(Flag.FILLED_IN)),
        vortices=None,
        sources=None,
    )


@torch.no_grad()
def _model_curvature(flow: Flow, dynamics: str | Equations, left: Tensor, share: Tensor) -> Tensor:
    """Return what a model adds (time, 4, y, x) to a line, at a share of the way past a record."""
    if not _is_in_pixels(flow):
        raise InputError(
            "dynamics: a model works in pixels and frames, but this flow has other units, axes or "
            "spacing. Leave dynamics out, and the flow follows a cubic through its records."
        )
    domain = Domain(flow.velocity, (flow.flag != Flag.NO_FLUID).any(0))
    diverges = not flow.settings or fitted_divergence(flow.settings[-1])
    model = domain.dynamics(candidate_models(dynamics)[0], diverges)
    known = flow.time.tolist()
    step, added = usual_step(known), flow.velocity.new_zeros(len(left), 4, *flow.flag.shape[1:])
    for record in left[share > 0].unique().tolist():
        early, late = domain.states_of(step * fill(flow.velocity[record : record + 2]))
        span = (known[record + 1] - known[record]) / step
        for index in ((left == record) & (share > 0)).nonzero().flatten().tolist():
            s = float(share[index])
            change = (1 - s) * (model.advance(early, s * span) - early)
            change += s * (model.advance(late, (s - 1) * span) - late)
            kinematics = kinematics_of_state(change / step, domain.grid, domain.canvas.pixels)
            added[index] = domain.canvas.crop(kinematics)
    return added


def _is_in_pixels(flow: Flow) -> bool:
    """Return whether the flow has the axes and the units that a method gives it."""
    first = records(flow, slice(1))
    own, plain = as_stored(first), as_stored(replace(first, labels=None))
    return own["u"].attrs["long_name"] == plain["u"].attrs["long_name"] and all(
        (own[axis].diff(axis) == 1).all() for axis in own["u"].dims[1:]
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
