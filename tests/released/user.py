"""What the tests and `store.py` share: the commands, and descriptions of the public interface."""

import inspect
import logging
import shutil
import sys
from importlib.metadata import entry_points
from pathlib import Path
from unittest.mock import patch

import numpy as np
import xarray
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/interface.json"))
"""Each has a folder that `store.py` has filled."""


def command(*arguments, name="torchassim"):
    """Run an installed command in this process, and undo what it does to the process."""
    (entry,) = entry_points(group="console_scripts", name=name)
    logger = logging.getLogger("torchassim")
    with (
        patch.multiple(sys, argv=[name, *arguments], path=list(sys.path)),
        patch.multiple(logger, handlers=[], propagate=True),
        patch.dict("os.environ"),
    ):
        level = logger.level
        try:
            entry.load()()
        except SystemExit as stop:
            if stop.code:
                raise AssertionError(stop.code) from stop
        finally:
            logger.setLevel(level)


def add_program(folder):
    """Put the user's module where `_target_=program.NAME` finds it."""
    shutil.copy(HERE / "program.py", folder)


def composed(name, *overrides):
    """Return a command's configuration as a dictionary, with its interpolations unresolved."""
    with initialize_config_module("torchassim.configs", version_base="1.3"):
        return OmegaConf.to_container(compose(name, list(overrides)))


def flattened(values, prefix=""):
    """Return nested dictionaries as one, with dotted keys."""
    flat = {}
    for key, value in values.items():
        nested = isinstance(value, dict) and value
        flat |= flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def parameters(function):
    """Return each parameter's kind and default, by name and in order."""
    return {
        name: {"kind": parameter.kind.name}
        | ({} if parameter.default is parameter.empty else {"default": repr(parameter.default)})
        for name, parameter in inspect.signature(function).parameters.items()
    }


def errors(result):
    """Return the RMS error of each record of a result on one of the stored films, in pixels."""
    config = OmegaConf.load(result / ".hydra" / "config.yaml")
    truth = np.load(Path(config.input).with_name("truth.npy")).astype(float)
    flow = xarray.load_dataset(result / "flow.nc")
    around = [truth[rounded(flow.time.values).astype(int)] for rounded in (np.floor, np.ceil)]
    u, v = np.mean(around, axis=0)[..., :: config.spacing, :: config.spacing].swapaxes(0, 1)
    return np.sqrt(((flow.u - u) ** 2 + (flow.v - v) ** 2).mean(("y", "x"))).values
