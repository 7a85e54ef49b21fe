"""Time schemes, which know nothing of the equation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

RK4_STABILITY = 2.8
"""The largest |frequency x step| for which `integrating_factor_rk4` does not amplify a wave."""


def step_count(duration: float, max_step: float) -> int:
    """Return the fewest equal steps, none longer than `max_step`, that make up the duration."""
    return max(1, math.ceil(abs(duration) / max_step - 1e-9))


def rk4(state: Tensor, tendency: Callable[[Tensor], Tensor], dt: float, steps: int = 1) -> Tensor:
    """Take steps of the classical fourth-order Runge-Kutta scheme."""
    for _ in range(steps):
        k1 = tendency(state)
        k2 = tendency(state.add(k1, alpha=dt / 2))
        k3 = tendency(state.add(k2, alpha=dt / 2))
        k4 = tendency(state.add(k3, alpha=dt))
        state = state.add((k1 + k4).add(k2 + k3, alpha=2), alpha=dt / 6)
    return state


def tvd_rk3(state: Tensor, tendency: Callable[[Tensor], Tensor], dt: float) -> Tensor:
    """Take one step of Shu and Osher's third-order scheme.

    It is a mean of Euler steps, so it keeps any bound that an Euler step of this length keeps.
    """

    def euler(x: Tensor) -> Tensor:
        return x.add(tendency(x), alpha=dt)

    second = torch.lerp(state, euler(euler(state)), 1 / 4)
    return torch.lerp(state, euler(second), 2 / 3)


def integrating_factor_rk4(
    state: Tensor, tendency: Callable[[Tensor], Tensor], half: Tensor, dt: float
) -> Tensor:
    """Take one fourth-order step of dx/dt = Lx + tendency(x), given half = exp(L dt/2).

    The diagonal linear part is exact, and sets no limit on the step.
    """
    carried = half * state
    k1 = half * tendency(state)
    k2 = tendency(carried.add(k1, alpha=dt / 2))
    k3 = tendency(carried.add(k2, alpha=dt / 2))
    k4 = tendency(half * carried.add(k3, alpha=dt))
    return (half * carried.add(k1.add(k2 + k3, alpha=2), alpha=dt / 6)).add(k4, alpha=dt / 6)


def integrating_factor_rk4_adjoint(
    after: Tensor, transposed: Callable[[Tensor], Tensor], half: Tensor, dt: float
) -> Tensor:
    """Carry an adjoint state back over that step, for a real `half`.

    `transposed` applies the transposed derivative of the tendency, at each stage from the last.
    """
    carried = half * after
    a4 = half * transposed(after * (dt / 6))
    third = carried * (dt / 3)
    a3 = transposed(third.add(a4, alpha=dt))
    a2 = transposed(third.add(a3, alpha=dt / 2))
    a1 = transposed(half * third.add_(a2, alpha=dt).mul_(0.5))
    return a1.addcmul_(half, carried.add_(a4).add_(a3).add_(a2))
