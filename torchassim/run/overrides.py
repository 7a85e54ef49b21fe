"""The command line, made safe for Hydra's override grammar."""

import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.types import Quote, QuotedString

_PATH_KEYS = {"input", "output", "mask", "ignore", "truth", "variable"}
_PATH_KEYS |= {"prior.weights", "method.estimator_weights", "start_from"}


def quote_paths(arguments: Sequence[str], lists: bool = False) -> list[str]:
    """Quote the values of path keys, so that Hydra takes them as typed.

    Unquoted, it rejects `=`, brackets and accents, and turns 2024_01_02 into a number.
    With `lists`, `input=[a,b]` is two paths, not a glob.
    """
    sweep = "--multirun" in arguments or "-m" in arguments
    return [_quote_override(argument, sweep, lists) for argument in arguments]


def _quote_override(argument: str, sweep: bool, lists: bool) -> str:
    key, equals, value = argument.partition("=")
    if key.startswith("select."):  # Its keys are not known ahead, so Hydra wants a + before them.
        return f"+{argument}"
    if key == "export" and not sweep and re.fullmatch(r"\w+(,\w+)+", value):
        return f"export=[{value}]"
    if not equals or key.lstrip("+") not in _PATH_KEYS:
        return argument
    exists = os.path.exists(value)
    if not exists and (value == "null" or re.fullmatch(r"""(['"]).*\1""", value)):
        return argument
    if key == "input" and lists and not exists and re.fullmatch(r"\[.+\]", value):
        return f"input=[{','.join(map(_quote, value[1:-1].split(',')))}]"
    paths = value.split(",") if sweep and not exists and key != "output" else [value]
    return f"{key}={','.join(map(_quote, paths))}"


def _quote(path: str) -> str:
    # OmegaConf would read ${...} as an interpolation, and backslashes before it as escapes.
    literal = re.sub(r"(\\*)\$\{", r"\1\1\\${", path)
    return QuotedString(literal, Quote.single).with_quotes()
