"""The one error that users are meant to see."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import field
from difflib import get_close_matches
from functools import partial
from numbers import Integral, Real
from typing import Any, ClassVar


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names it, the cause and the cure."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest choice, or nothing if none is near."""
    known, word = {choice.lower(): choice for choice in choices}, word.lower()
    near = (
        get_close_matches(word, known, n=1, cutoff=0.8)
        or [choice for choice in known if choice.endswith(f".{word}")]
        or get_close_matches(word, known, n=1)
    )
    return f"Did you mean {known[near[0]]}? " if near else ""


def require(condition: bool, key: str, value: object, expected: str) -> None:
    """Refuse a setting that is not as expected."""
    if not condition:
        raise InputError(f"{key}={value!r} is not valid: it must be {expected}.")


def require_choice(key: str, value: object, choices: Sequence[str]) -> None:
    require(value in choices, key, value, f"{', '.join(choices[:-1])} or {choices[-1]}")


def require_boolean(key: str, value: object) -> None:
    require(isinstance(value, bool), key, value, "true or false")


def require_integer(key: str, value: object, least: int, most: float = math.inf) -> None:
    valid = isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
    require(valid, key, value, f"a whole number, {least} or more")
    require(value <= most, key, value, f"at most {most}")  # type: ignore[operator]


def require_number(key: str, value: object, least: float, *, strict: bool = False) -> None:
    """Refuse all but a number from `least` up, or None, which leaves the choice to the data."""
    if value is None:
        return
    valid = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    valid = valid and (value > least if strict else value >= least)  # type: ignore[operator]
    require(
        valid, key, value, f"a number above {least}" if strict else f"a number, {least} or more"
    )


def require_between(key: str, value: object, low: float, high: float = math.inf) -> None:
    """Refuse all but a number between the two, neither included."""
    valid = isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high
    require(valid, key, value, f"a number above {low}" + (high < math.inf) * f" and under {high}")


def _checked(requirement: Callable[..., None], default: Any, **limits: Any) -> Any:
    """Declare a field of `Checked` settings. It may be None only if that is its default."""

    def check(key: str, value: object) -> None:
        if value is not None or default is not None:
            requirement(key, value, **limits)
            require(value is not None, key, value, "a number")  # `require_number` lets it pass.

    return field(default=default, metadata={"check": check})


boolean, choice = partial(_checked, require_boolean), partial(_checked, require_choice)
integer, number = partial(_checked, require_integer), partial(_checked, require_number)
between = partial(_checked, require_between)


class Checked:
    """A dataclass of settings. A subclass that only changes a field's default keeps its check."""

    _GROUP: ClassVar[str] = "method"
    """The first part of their keys."""

    def __post_init__(self) -> None:
        bases = (vars(base).get("__dataclass_fields__", {}) for base in type(self).__mro__[::-1])
        metadata = [(name, each.metadata) for base in bases for name, each in base.items()]
        for name, check in {n: entry["check"] for n, entry in metadata if "check" in entry}.items():
            check(f"{self._GROUP}.{name}", getattr(self, name))
