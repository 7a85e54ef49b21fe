"""A gradient that is at hand, given to autograd so that it need not be worked out again."""

from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def with_gradient(value: Tensor, point: Tensor, gradient: Tensor) -> Tensor:
    """Return a number as a function of `point`, whose gradient there is this."""
    return cast(Tensor, _Known.apply(point, value, gradient))


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, point: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_value: Tensor) -> tuple[Tensor, None, None]:
        return of_value * ctx.saved_tensors[0], None, None
