"""A term of the user's, such as a network, in the equation of vorticity."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchassim.dynamics.tendency import move_to
from torchassim.errors import InputError, require
from torchassim.fields.gradients import all_finite

Closure = Callable[[Tensor, float], Tensor]
"""Takes vorticities (n, 1, y, x) and the width of their cells, and gives their rate of change."""


def require_closure(key: str, closure: Any) -> None:
    usable = closure is None or (callable(closure) and not isinstance(closure, type))
    require(usable, key, closure, "a module or function of (vorticity, spacing)")


def closure_rate(closure: Closure, vorticity: Tensor, spacing: float) -> Tensor:
    """Call it on vorticities (..., y, x), and check the shape of its answer."""
    given = vorticity.reshape(-1, 1, *vorticity.shape[-2:])
    rate = closure(given, spacing)
    if not isinstance(rate, Tensor) or rate.shape != given.shape:
        found = tuple(rate.shape) if isinstance(rate, Tensor) else type(rate).__name__
        raise InputError(
            f"closure: {_name(closure)} gives {found}, where {tuple(given.shape)} is due."
        )
    return rate.reshape(vorticity.shape)


def try_closure(closure: Closure, vorticity: Tensor, spacing: float) -> None:
    """Bring it to the device, and refuse it if it has no finite answer for a finite flow."""
    move_to(closure, vorticity.device)
    with torch.no_grad():
        rate = closure_rate(closure, vorticity, spacing)
    if all_finite(vorticity) and not all_finite(rate):
        raise InputError(f"closure: {_name(closure)} gives NaN or infinite values.")


def _name(closure: Closure) -> str:
    return str(getattr(closure, "__qualname__", type(closure).__qualname__))
