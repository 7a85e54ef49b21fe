"""Limited-memory BFGS for well-scaled controls.

Unlike `torch.optim.LBFGS` it starts with a unit step, backs off from a cost that is not finite,
and keeps what it has learnt of the curvature when the cost is linearised again.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

_SUFFICIENT_DECREASE = 1e-4
_BACKTRACKS = 8


class LBFGS:
    def __init__(self, memory: int = 10) -> None:
        self._history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=memory)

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
        point = start
        value, gradient = _evaluate(cost, point)
        first = value
        for _ in range(iterations):
            direction = self._direction(gradient)
            slope, length = float(_dot(gradient, direction)), 1.0
            if not slope < 0:
                break
            for _ in range(_BACKTRACKS):
                step = length * direction
                new_value, new_gradient = _evaluate(cost, point + step)
                if new_value <= value + _SUFFICIENT_DECREASE * length * slope:
                    break
                to_vertex = -length * slope / (2 * (new_value - value - length * slope))
                length *= min(0.5, to_vertex) if to_vertex > 0.05 else 0.05
            else:
                self._history.clear()
                break
            self._remember(step, new_gradient - gradient)
            gain, point, value, gradient = value - new_value, point + step, new_value, new_gradient
            if gain <= max(absolute, relative * (first - value)):
                break
        return point

    def _remember(self, step: Tensor, change: Tensor) -> None:
        curvature = _dot(step, change)
        self._history.append((step, change, torch.where(curvature > 0, 1 / curvature, 0)))

    def _direction(self, gradient: Tensor) -> Tensor:
        """Return minus the inverse Hessian times the gradient, by the two-loop recursion."""
        direction, weights = -gradient, []
        for step, change, inverse in reversed(self._history):
            weights.append(inverse * _dot(step, direction))
            direction.addcmul_(change, -weights[-1])
        if self._history:
            _, change, inverse = self._history[-1]
            direction *= torch.where(inverse > 0, 1 / (inverse * _dot(change, change)), 1)
        for (step, change, inverse), weight in zip(self._history, reversed(weights), strict=True):
            direction.addcmul_(step, weight - inverse * _dot(change, direction))
        return direction


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.flatten(), b.flatten())


def _evaluate(cost: Callable[[Tensor], Tensor], point: Tensor) -> tuple[float, Tensor]:
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        value = cost(point)
        (gradient,) = torch.autograd.grad(value, point)
    return float(value.detach()), gradient
