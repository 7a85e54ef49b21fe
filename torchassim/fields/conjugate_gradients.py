"""Preconditioned conjugate gradients, for a batch of independent systems."""

from collections.abc import Callable

import torch
from torch import Tensor


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    target: Tensor,
    precondition: Callable[[Tensor], Tensor],
    iterations: int,
    dot: Callable[[Tensor, Tensor], Tensor] = lambda a, b: (a * b).sum([*range(1, a.ndim)], True),
    floor: float = 1e-30,
) -> Tensor:
    """Return x with apply(x) ≈ target, after a fixed number of steps from zero.

    `dot` gives one number for each system, by default along the first axis. `precondition` gives a
    new tensor. No denominator is under `floor`, so a system that is solved stays where it is.
    """
    residual = target.clone()
    solution, direction = torch.zeros_like(target), torch.zeros_like(target)
    last = torch.ones_like(dot(target, target))
    for _ in range(iterations):
        preconditioned = precondition(residual)
        size = dot(residual, preconditioned)
        direction = preconditioned.addcmul_(direction, size / last.clamp_min(floor))
        image = apply(direction)
        step = size / dot(direction, image).clamp_min(floor)
        solution.addcmul_(direction, step)
        residual.addcmul_(image, -step)
        last = size
    return solution
