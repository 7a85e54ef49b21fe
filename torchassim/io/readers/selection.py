"""`select`: one index along each dimension that is neither time nor space."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from torchassim.errors import InputError, require


def chosen_indices(
    name: str, extra: Mapping[str, Sequence[Any]], select: Mapping[str, Any]
) -> dict[str, int]:
    """Return the index along each extra dimension, given the values along it."""
    for dimension, index in select.items():
        if dimension not in extra:
            choices = f"Choose from {', '.join(extra)}." if extra else "It needs no select."
            raise InputError(f"select.{dimension}: {name} has no such extra dimension. {choices}")
        size = len(extra[dimension])
        valid = isinstance(index, Integral) and -size <= int(index) < size
        require(valid, f"select.{dimension}", index, f"an index: {_choices(extra[dimension])}")
    if left := [dim for dim, values in extra.items() if len(values) > 1 and dim not in select]:
        cures = (f"+select.{dim}=INDEX, with {_choices(extra[dim])}" for dim in left)
        raise InputError(
            f"{name} has dimensions besides time and space. Add {'; and '.join(cures)}."
        )
    return {dimension: int(select.get(dimension, 0)) for dimension in extra}


def _choices(values: Sequence[Any]) -> str:
    if list(values) == list(range(len(values))):
        return f"0 to {len(values) - 1}"
    named = [f"{index} for {value}" for index, value in enumerate(values)]
    return ", ".join(named if len(named) <= 8 else [*named[:6], "...", named[-1]])
