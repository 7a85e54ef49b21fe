"""The command line's overrides: quoted for Hydra's grammar, and checked for misspelt keys."""

import os
import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from importlib.resources import files
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import OmegaConf

from torchassim.errors import InputError, nearest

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


def unknown_key(key: str, overrides: Sequence[str], config_name: str = "config") -> str:
    known, command = _known_keys(overrides), "torchassim"
    if config_name == "train":
        known, command = list(_load("train")), "torchassim-train"
    elif key == "prior.weights":
        return "prior.weights needs prior=learned."
    return f"There is no key '{key}'. {nearest(key, known)}{command} --help lists the keys."


def refuse_misspelt(overrides: Sequence[str]) -> None:
    """Hydra takes any key after a +, and a misspelt one would then do nothing."""
    known = [key for key in _known_keys(overrides) if "." not in key]
    for entry in overrides:
        key = re.split("[.=@/]", entry.lstrip("+"))[0]
        if entry.startswith("+") and key not in known and get_close_matches(key, known, cutoff=0.8):
            raise InputError(unknown_key(key, overrides))


def _known_keys(overrides: Sequence[str]) -> list[str]:
    """Return the dotted names of the keys, with those of the methods that are chosen."""
    chosen = [entry.removeprefix("method=") for entry in overrides if entry.startswith("method=")]
    methods = (chosen or ["4dvar"])[-1].split(",")
    keys = [*_names(_load("config")), "method", "prior", "experiment"]
    return keys + [key for name in methods for key in _names(_load(f"method/{name}"), "method.")]


def _load(name: str) -> dict[str, Any]:
    """Return a file's values, with those of the files beside it that it builds on."""
    file = files("torchassim.configs").joinpath(f"{name}.yaml")
    values: Any = OmegaConf.to_container(
        OmegaConf.create(file.read_text() if file.is_file() else "")
    )
    for base in values.pop("defaults", ()):
        if isinstance(base, str) and "/" in name:
            values = _load(f"{name.rpartition('/')[0]}/{base}") | values
    return dict(values)


def _names(values: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict) and key != "hydra":
            yield from _names(value, f"{prefix}{key}.")
