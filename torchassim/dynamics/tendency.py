"""A model of the user's own, and how it is called."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchassim.errors import InputError

SIGNATURE = "tendency(velocity, spacing)"


class Equations(Protocol):
    """Any object or `torch.nn.Module` with this one method. Autograd gives its adjoint."""

    def tendency(self, velocity: Tensor, spacing: tuple[float, float]) -> Tensor:
        """Return ∂velocity/∂t for velocities (n, 2, y, x) on a periodic grid, in pixels and frames.

        `spacing` is a cell's height and width.
        """


def class_path(given: object) -> str:
    kind = given if isinstance(given, type) else type(given)
    return f"{kind.__module__}.{kind.__qualname__}"


def model_fault(equations: object, cause: str) -> InputError:
    """Return the error that names the model, given the rest of the sentence."""
    return InputError(f"dynamics: the model {class_path(equations)} {cause}")


def tendency_of(equations: Equations, velocity: Tensor, spacing: tuple[float, float]) -> Tensor:
    """Call the model on velocities (..., 2, y, x), and check the type and shape of its answer.

    Autograd is on during the call, since the model may take derivatives of its own.
    """
    with torch.inference_mode(False), torch.enable_grad():
        # The model gets a copy, which it may overwrite or mark as requiring gradients.
        given = velocity.reshape(-1, *velocity.shape[-3:]).clone()
        shape = given.shape
        try:
            rate = _in_precision_of_flow(equations, given, spacing)
        except (InputError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            cause = f"raised {type(error).__name__} in {SIGNATURE}, for a velocity {tuple(shape)}"
            raise model_fault(equations, f"{cause}: {error}") from error
    if not (isinstance(rate, Tensor) and rate.is_floating_point() and rate.shape == shape):
        due = f"a real floating-point tensor {tuple(shape)}"
        raise model_fault(equations, f"returns {_described(rate)}, where {due} is due.")
    return rate.to(velocity.device, velocity.dtype).reshape(velocity.shape)


def adjoint_of(
    equations: Equations, velocity: Tensor, weights: Tensor, spacing: tuple[float, float]
) -> Tensor | None:
    """Return the gradient of Σ weights x tendency, or None if autograd finds no path to it."""
    with torch.inference_mode(False), torch.enable_grad():
        velocity = velocity.clone().requires_grad_()
        total = (tendency_of(equations, velocity, spacing) * weights.clone()).sum()
        if not total.requires_grad:
            return None
        try:
            return torch.autograd.grad(total, velocity, allow_unused=True)[0]
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise model_fault(equations, f"cannot be differentiated: {error}") from error


def move_to(module: object, device: torch.device) -> None:
    """Bring a `torch.nn.Module` to the device. Any other object is left as it is."""
    if any(tensor.device != device for tensor in _tensors_of(module).values()):
        assert isinstance(module, nn.Module)
        with outside_inference_mode():
            module.to(device)


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Treat inference mode as `no_grad`, so that autograd can later use what is cached here."""
    records = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(records):
        yield


def _in_precision_of_flow(
    equations: Equations, velocity: Tensor, spacing: tuple[float, float]
) -> Any:
    """Cast a module's parameters for this call alone, so that gradients still reach them."""
    cast = {
        f"equations.{name}": tensor.to(
            velocity.dtype.to_complex() if tensor.is_complex() else velocity.dtype
        )
        for name, tensor in _tensors_of(equations).items()
        if (tensor.is_floating_point() or tensor.is_complex())
        and tensor.dtype.to_real() != velocity.dtype
    }
    if not cast:
        return equations.tendency(velocity, spacing)
    return torch.func.functional_call(_AsForward(equations), cast, (velocity, spacing))


class _AsForward(nn.Module):
    def __init__(self, equations: Equations) -> None:
        super().__init__()
        self.equations = equations

    def forward(self, velocity: Tensor, spacing: tuple[float, float]) -> Tensor:
        return self.equations.tendency(velocity, spacing)


def _tensors_of(module: object) -> dict[str, Tensor]:
    if not isinstance(module, nn.Module):
        return {}
    return dict(chain(module.named_parameters(), module.named_buffers()))


def _described(answer: object) -> str:
    if isinstance(answer, Tensor):
        return f"a {answer.dtype} tensor {tuple(answer.shape)}"
    return "None" if answer is None else f"an object of type {type(answer).__name__}"
