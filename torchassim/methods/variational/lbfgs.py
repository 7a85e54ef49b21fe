"""Limited-memory BFGS for well-scaled controls.

Unlike `torch.optim.LBFGS` it starts with a unit step, backs off from a cost that is not finite,
and keeps what it has learnt of the curvature when the cost is linearised again. Every decision is
a mask on the device, so the host never waits for one.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_SUFFICIENT_DECREASE = 1e-4
_BACKTRACKS = 8


class LBFGS:
    def __init__(self, memory: int = 10) -> None:
        self._memory = memory
        self._history: _History | None = None

    def minimise(
        self,
        cost: Callable[[Tensor], Tensor],
        start: Tensor,
        iterations: int,
        absolute: float = 0,
        relative: float = 0,
    ) -> Tensor:
        """Take at most `iterations` steps.

        Stop at one that gains no more than `absolute`, or the share `relative` of all gained here.
        """
        point, lookout = start.flatten(), _Lookout()
        if self._history is None or self._history.size != len(point):
            self._history = _History(point, self._memory)
        history = self._history
        value, gradient = _evaluate(cost, point, start.shape)
        first, length = value, torch.ones_like(value)
        going = torch.ones_like(value, dtype=torch.bool)
        steps = refusals = torch.zeros_like(value, dtype=torch.int64)
        for _ in range(iterations + max(iterations, _BACKTRACKS)):
            step = length * history.direction(gradient)
            slope = torch.dot(gradient, step).double()
            going = going & (slope < 0)
            trial = torch.where(going, point + step, point)
            new_value, new_gradient = _evaluate(cost, trial, start.shape)
            gain = value - new_value
            taken = going & (gain >= -_SUFFICIENT_DECREASE * slope)
            history.add(step, new_gradient - gradient, taken)
            point = torch.where(taken, trial, point)
            value = torch.where(taken, new_value, value)
            gradient = torch.where(taken, new_gradient, gradient)
            to_vertex = (slope / (2 * (gain + slope))).nan_to_num(0).clamp(0.05, 0.5)
            length = torch.where(taken, 1, length * to_vertex)
            steps, refusals = steps + taken, (refusals + 1) * (going & ~taken)
            history.forget(refusals == _BACKTRACKS)
            negligible = taken & (gain <= (relative * (first - value)).clamp_min(absolute))
            going = going & ~negligible & (steps < iterations) & (refusals < _BACKTRACKS)
            if lookout.has_seen(~going):
                break
        return point.view(start.shape)


class _History:
    """The latest steps s and changes of the gradient y, in the compact form of L-BFGS.

    A new pair takes the place of the oldest, and `_age` gives their order. 0 marks an empty place.
    """

    def __init__(self, point: Tensor, memory: int) -> None:
        self.size = len(point)
        self._pairs = point.new_empty(memory, 2, len(point))
        self._age = point.new_zeros(memory, dtype=torch.int64)
        self._sy, self._yy = point.new_zeros(2, memory, memory, dtype=torch.float64)
        self._scale = point.new_ones((), dtype=torch.float64)
        self._places = 0
        # On a GPU, the number of idle steps varies, and must not change the order of a sum.
        self._open(1 if point.is_cpu else memory)

    def add(self, step: Tensor, change: Tensor, wanted: Tensor) -> None:
        self._open(1)
        pairs, age, count = self._pairs[: self._places], self._age[: self._places], self._places
        wanted, place = wanted & (torch.dot(step, change) > 0), age.argmin()[None]
        pair = torch.where(wanted, torch.stack([step, change]), pairs.index_select(0, place))
        pairs.index_copy_(0, place, pair)
        age.index_copy_(0, place, torch.where(wanted, age.max() + 1, age.index_select(0, place)))
        products = (pairs.flatten(0, 1) @ pair[0, 1]).view(count, 2).double()
        self._sy[:count].index_copy_(1, place, products[:, :1])
        self._yy[:count].index_copy_(1, place, products[:, 1:])
        self._yy.T[:count].index_copy_(1, place, products[:, 1:])
        curvature, size = products.index_select(0, place)[0]
        self._scale = torch.where(wanted, curvature / size, self._scale)

    def forget(self, wanted: Tensor) -> None:
        self._age *= ~wanted
        self._scale = torch.where(wanted, 1, self._scale)

    def direction(self, gradient: Tensor) -> Tensor:
        """Return minus the inverse Hessian times the gradient."""
        count, scale = self._places, self._scale
        pairs, age = self._pairs[:count].flatten(0, 1), self._age[:count]
        held, sy, yy = age > 0, self._sy[:count, :count], self._yy[:count, :count]
        earlier = held[:, None] & (age[:, None] <= age)
        inverse = torch.linalg.inv_ex(torch.where(earlier, sy, (~held).diag()))[0] * held
        along_s, along_y = (pairs @ gradient).view(count, 2).double().T
        of_y = inverse @ along_s
        of_s = inverse.T @ (sy.diagonal() * of_y + scale * (yy @ of_y - along_y))
        weights = torch.stack([-of_s, scale * of_y], dim=1).flatten().to(gradient.dtype)
        return (weights @ pairs).addcmul_(gradient, scale.to(gradient.dtype), value=-1)

    def _open(self, places: int) -> None:
        self._pairs[self._places : self._places + places] = 0
        self._places = min(self._places + places, len(self._pairs))


class _Lookout:
    """Tells whether a flag has been raised, as soon as that can be known without waiting."""

    _copy: Tensor
    _copied: Any = None

    def has_seen(self, flag: Tensor) -> bool:
        if type(flag) is not Tensor or flag.is_meta:  # It has no value.
            return False
        if not flag.is_cuda:
            return bool(flag)
        if self._copied is None or self._copied.query():
            if self._copied is not None and self._copy:
                return True
            self._copy = flag.to("cpu", non_blocking=True)
            self._copied = torch.cuda.current_stream(flag.device).record_event()
        return False


def _evaluate(
    cost: Callable[[Tensor], Tensor], point: Tensor, shape: torch.Size
) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        point = point.detach().view(shape).requires_grad_()
        value = cost(point)
        (gradient,) = torch.autograd.grad(value, point)
    return value.detach().double(), gradient.flatten()
