"""The command line's overrides: quoted for Hydra's grammar, and checked for misspelt keys."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from importlib.resources import files
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import OmegaConf

from torchassim.errors import InputError, nearest, require

COMMANDS = {"config": "torchassim", "train": "torchassim-train"}
"""By the name of their configuration."""
GROUPS = ("method", "prior", "experiment")
INPUT_KEYS = ("input", "mask", "ignore", "truth", "probes")
"""The keys that name what a run reads."""
_PATH_KEYS = {*INPUT_KEYS, "output", "variable", "start_from"}
_PATH_KEYS |= {"prior.weights", "method.estimator_weights"}


def quote_paths(arguments: Sequence[str], lists: bool = False) -> list[str]:
    """Quote the values of path keys, so that Hydra takes them as typed.

    Unquoted, it rejects `=`, brackets and accents, and turns 2024_01_02 into a number.
    With `lists`, `input=[a,b]` is two paths, not a glob.
    """
    return [_quote_override(argument, is_sweep(arguments), lists) for argument in arguments]


def is_sweep(arguments: Sequence[str]) -> bool:
    return "--multirun" in arguments or "-m" in arguments


def _quote_override(argument: str, sweep: bool, lists: bool) -> str:
    key, equals, value = argument.partition("=")
    if key.startswith("select."):  # Its keys are not known ahead, so Hydra wants a + before them.
        return f"+{argument}"
    if key in GROUPS and value == "null":  # Hydra has no message for this.
        require(key == "experiment", key, None, "one of the choices that --help lists")
        return "~experiment"
    if key == "export" and not sweep and re.fullmatch(r"\w+(,\w+)+", value):
        return f"export=[{value}]"
    if not equals or key.lstrip("+") not in _PATH_KEYS:
        return argument
    exists = os.path.exists(value)
    if not exists and (value == "null" or re.fullmatch(r"""(['"]).*\1""", value)):
        return argument
    if key == "input" and lists and not exists and re.fullmatch(r"\[.+\]", value):
        return f"input=[{','.join(map(quote_path, value[1:-1].split(',')))}]"
    paths = value.split(",") if sweep and not exists and key != "output" else [value]
    return f"{key}={','.join(map(quote_path, paths))}"


def quote_path(path: str) -> str:
    # OmegaConf would read ${...} as an interpolation, and backslashes before it as escapes.
    literal = re.sub(r"(\\*)\$\{", r"\1\1\\${", path)
    return QuotedString(literal, Quote.single).with_quotes()


def unknown_key(key: str, overrides: Sequence[str], name: str = "config") -> str:
    """Return the message for a key that the configuration of this name lacks."""
    if key == "prior.weights" and name == "config":
        return "prior.weights needs prior=learned."
    if re.match(r"method\.(dynamics|closure)\.", key):
        return f"A key of your own class needs a + before it: +{key}=..."
    near = nearest(key, _known_keys(overrides, name))
    return f"There is no key '{key}'. {near}{COMMANDS[name]} --help lists the keys."


def refuse_misspelt(overrides: Sequence[str], name: str = "config") -> None:
    """Hydra takes any key after a +, and a misspelt one would then do nothing."""
    known = [key for key in _known_keys(overrides, name) if "." not in key]
    for entry in overrides:
        key = re.split("[.=@/]", entry.lstrip("+"))[0]
        if entry.startswith("+") and key not in known and get_close_matches(key, known, cutoff=0.8):
            raise InputError(unknown_key(key, overrides, name))


def _known_keys(overrides: Sequence[str], name: str) -> list[str]:
    """Return the dotted names of the keys, with those of the methods that are chosen."""
    if name == "train":
        return list(defaults(name, {}))
    chosen = [entry.removeprefix("method=") for entry in overrides if entry.startswith("method=")]
    methods = (chosen or ["4dvar"])[-1].split(",")
    return [*GROUPS, *(key for each in methods for key in _names(defaults(name, {"method": each})))]


def defaults(name: str, choices: Mapping[str, str | None]) -> dict[str, Any]:
    """Return the package's configuration of this name, with these choices of its groups."""
    method, prior, experiment = (_load(f"{group}/{choices.get(group)}") for group in GROUPS)
    groups = {"method": method, "prior": prior} if name == "config" else {}
    merged: Any = OmegaConf.to_container(OmegaConf.merge(groups, _load(name), experiment))
    return {key: value for key, value in merged.items() if key != "hydra"}


def choice_with(group: str, target: str) -> str | None:
    """Return the choice of a group that has this `_target_`, if the package has one."""
    for file in files("torchassim.configs").joinpath(group).iterdir():
        values = _load(f"{group}/{(choice := file.name.removesuffix('.yaml'))}")
        if values.get("experiment", values).get("_target_") == target:
            return choice
    return None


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
        if isinstance(value, dict):
            yield from _names(value, f"{prefix}{key}.")
