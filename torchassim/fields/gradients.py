"""What the package adds to autograd: adjoints that are written out, and values read by the host."""

from collections.abc import Callable
from functools import wraps
from typing import Any, cast

import torch
from torch import Tensor

Backward = Callable[[Any, Tensor], tuple[Tensor | None, ...]]


def first_order_only(backward: Backward) -> Backward:
    """Make a written-out adjoint refuse to be differentiated.

    PyTorch's own decorator drops the adjoint's share of a second derivative without an error
    wherever another path reaches the input too.
    """

    @wraps(backward)
    def checked(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                f"{backward.__module__}.{backward.__qualname__} is a written-out adjoint. "
                "It has no second derivative, and so cannot run with create_graph=True."
            )
        return backward(ctx, gradient)

    return checked


def with_gradient(value: Tensor, point: Tensor, gradient: Tensor) -> Tensor:
    """Return a number as a function of `point`, whose gradient there is this."""
    return cast(Tensor, _Known.apply(point, value, gradient))


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, point: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return value.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, of_value: Tensor) -> tuple[Tensor, None, None]:
        return of_value * ctx.saved_tensors[0], None, None


def largest(values: Tensor) -> float:
    """Return the largest value. Under `torch.func.vmap` it is the largest of the whole batch."""
    return float(_Largest.apply(values.detach()))


def all_finite(values: Tensor) -> bool:
    """Return whether no value is NaN or infinite, also under `torch.func.vmap`."""
    return not largest((~values.isfinite()).any())


class _Largest(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return values.max()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], values: Tensor) -> tuple[Tensor, None]:
        return _Largest.apply(values), None
