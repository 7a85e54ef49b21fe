"""What each program's flags say of a vector."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchassim.io.coordinates.space import Array
from torchassim.io.readers.piv.field import Mask


def _is_clear(flags: Array) -> Mask:
    return np.asarray(np.nan_to_num(flags) == 0)


def _is_positive(flags: Array) -> Mask:
    return flags > 0


def _is_measured(types: Array) -> Mask:
    """PIVlab's types are masked (0), valid (1), filtered out (2) and from the second peak (3)."""
    return np.isin(types, (1, 3))


_VECTOR_TYPE = "vectortype|typevector"
_VALID_WHERE: dict[str, Callable[[Array], Mask]] = {
    "(is)?valid(ity|vector|flag)?|enabled|good|accepted": _is_positive,  # DaVis.
    "chc": _is_positive,  # Insight's choice code: the peak that was taken, or why none was.
    "status": _is_clear,  # DynamicStudio: 1 is rejected, 16 is substituted, and they add up.
    "(is)?(nan|invalid|outlier|rejected|masked|bad|spurious)": _is_clear,
    "flags?|mask": _is_clear,  # OpenPIV.
    _VECTOR_TYPE: _is_measured,
}
DOUBTFUL = {"flag", "flags", "mask", "status"}
"""The names of flags that some set for a valid vector, and others for an invalid one."""


def is_flag(name: str) -> bool:
    return any(re.fullmatch(names, name) for names in _VALID_WHERE)


def validity(flags: Mapping[str, Array]) -> tuple[Any, Any]:
    """Return which vectors were measured and passed validation, and which lie in the fluid."""
    valid: Any = True
    fluid: Any = True
    for name, values in flags.items():
        rule = next(rule for names, rule in _VALID_WHERE.items() if re.fullmatch(names, name))
        valid = valid & rule(values)
        if re.fullmatch(_VECTOR_TYPE, name):
            fluid = fluid & (values != 0)
    # OpenPIV's `mask` marks invalid vectors, until `flags` does so and it marks masked regions.
    if "mask" in flags and flags.keys() & {"flag", "flags"}:
        fluid = fluid & _is_clear(flags["mask"])
    return valid, fluid
