"""Keys and choices that are not known, and what the user may have meant."""

import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from importlib.resources import files
from typing import Any

from omegaconf import OmegaConf

from torchassim.errors import InputError, nearest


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
