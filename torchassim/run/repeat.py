"""Repeating a run from the configuration in its result: `--config-path RESULT/.hydra`.

That file lacks Hydra's own settings, the choices of the config groups, and every key that was added
since. So it is not given to Hydra as it is, but as overrides of the package's configuration.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import OmegaConf

from torchassim.errors import InputError
from torchassim.run.folder import HYDRA, TRAINING
from torchassim.run.overrides import COMMANDS, GROUPS, choice_with, defaults, is_sweep, quote_path

_OF_THE_FOLDER = ("output", "overwrite", "resume")
"""A result's values of these keys are not repeated, so that it is never replaced unasked."""


def with_stored_run(arguments: Sequence[str], name: str) -> list[str]:
    """Return the arguments for Hydra, for the command whose configuration has this name."""
    path, rest = _take_option(arguments, "--config-path", "-cp")
    if path is None or "://" in path:
        return list(arguments)
    folder = Path(path).expanduser().absolute()  # Hydra would take it as relative to the package.
    stem, others = _take_option(rest, "--config-name", "-cn")
    stem = (stem or ("config" if folder.name == HYDRA else name)).removesuffix(".yaml")
    stored = _stored(folder / f"{stem}.yaml", name)
    if "defaults" in stored or "hydra" in stored:  # It is a whole configuration of the user's own.
        return [*others, f"--config-path={folder}", f"--config-name={stem}"]
    given = [argument for argument in others if re.match(r"~|[^-].*=", argument)]
    if folder.name == HYDRA:
        stored = {key: value for key, value in stored.items() if key not in _OF_THE_FOLDER}
        if "resume=true" in map(str.lower, given) and not is_sweep(others):
            given.insert(0, f"output={quote_path(str(Path(path).expanduser().parent))}")
    flags = [argument for argument in others if argument not in given]
    return [*_as_overrides(stored, name, given), *given, *flags]


def _take_option(arguments: Sequence[str], *spellings: str) -> tuple[str | None, list[str]]:
    """Return an option's value, and the other arguments."""
    for place, argument in enumerate(arguments):
        option, equals, value = argument.partition("=")
        if option in spellings and equals:
            return value, [*arguments[:place], *arguments[place + 1 :]]
        if option in spellings and place + 1 < len(arguments):
            return arguments[place + 1], [*arguments[:place], *arguments[place + 2 :]]
    return None, list(arguments)


def _stored(file: Path, name: str) -> dict[str, Any]:
    checkpoint = file.parent.parent / TRAINING
    if name == "train" and not file.parent.exists() and checkpoint.is_file():
        from torchassim.weights import load_weights

        # A training of release 0.1.0 has its keys only there.
        return dict(load_weights(checkpoint, "--config-path").get("recipe", {}))
    if not file.is_file():
        raise InputError(f"--config-path: there is no {file}. Give RESULT/{HYDRA}, of a result.")
    try:
        stored: Any = OmegaConf.to_container(OmegaConf.load(file))
    except Exception as error:  # The YAML parser has many kinds.
        raise InputError(f"{file} cannot be read: {' '.join(str(error).split())}") from error
    if not stored or not isinstance(stored, dict):
        raise InputError(f"{file} holds no keys.")
    for other, key in (("config", "simulation"), ("train", "learning_rate")):
        if other != name and key in stored:
            raise InputError(f"{file} is of the command {COMMANDS[other]}. Repeat it with that.")
    return stored


def _as_overrides(stored: Mapping[str, Any], name: str, given: Sequence[str]) -> Iterator[str]:
    """Yield the overrides that give the stored values, but for those that `given` replaces."""
    from torchassim.report.wording import flattened

    keys = {re.split("[=@]", override.lstrip("+~"))[0] for override in given}
    added = [override.lstrip("+").partition("=")[0] for override in given if override[0] == "+"]
    # A group that is chosen again has its defaults, and an experiment chooses its own method.
    replaced = keys & set(GROUPS) | {"method" for each in given if each.startswith("experiment=")}
    stored, choices = {k: v for k, v in stored.items() if k not in replaced}, {}
    for group in GROUPS:
        if isinstance(stored.get(group), dict) and (target := stored[group].get("_target_")):
            choices[group] = choice_with(group, target)
            if choices[group] is not None:
                yield f"{group}={choices[group]}"
            elif group != "experiment":  # A class of the user's own may not take the usual keys.
                yield f"~{group}"
    usual = {key: _as_typed(value) for key, value in flattened(defaults(name, choices)).items()}
    for key, value in flattened(stored).items():
        is_added = any(f"{other}.".startswith(f"{key}.") for other in added)
        if not is_added and usual.get(key) != _as_typed(value):
            yield f"{'' if key in (*usual, *GROUPS) else '++'}{key}={_as_typed(value)}"


def _as_typed(value: Any) -> str:
    """Return a value in Hydra's grammar. An interpolation stays one."""
    if isinstance(value, str):
        return str(QuotedString(value, Quote.single).with_quotes())
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_as_typed(item)}" for key, item in value.items()) + "}"
    return "null" if value is None else str(value).lower()
