"""The one error that users are meant to see."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real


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


def require_choice(key: str, value: object, choices: Iterable[str | None]) -> None:
    """Refuse all but one of some names. None among them leaves the choice to the data."""
    *others, last = filter(None, choices := tuple(choices))
    require(value in choices, key, value, f"{', '.join(others)} or {last}")


def require_boolean(key: str, value: object) -> None:
    require(isinstance(value, bool), key, value, "true or false")


def require_integer(key: str, value: object, least: int) -> None:
    valid = isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
    require(valid, key, value, f"a whole number, {least} or more")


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
