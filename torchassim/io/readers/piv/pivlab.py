"""PIVlab's MAT-files: its exported vectors, and its sessions."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchassim.errors import InputError
from torchassim.io.readers.decoding import explained_failure
from torchassim.io.readers.piv.field import FieldFile, VectorField, on_grid
from torchassim.io.readers.piv.matlab import Cells, Variables, open_matlab
from torchassim.io.readers.piv.validity import validity

_KIND = "a MAT-file"
_VERSIONS = (
    ("u_filtered", "v_filtered", "typevector_filtered"),
    ("u_filt", "v_filt", "typevector_filt"),
    ("u_original", "v_original", "typevector_original"),
    ("u", "v", "typevector"),
)
"""The first that was computed is taken. Smoothed vectors are not: their errors are correlated."""
_SESSION_ROWS = {"x": 0, "y": 1, "u_original": 2, "v_original": 3, "typevector_original": 4}
_SESSION_ROWS |= {"u_filtered": 6, "v_filtered": 7, "typevector_filtered": 8}
"""What the rows of a session's `resultslist` hold, in pixels and frames. A column is a frame."""

Lookup = Callable[[str, int], Any]
"""Gives a variable in one frame, or an empty array."""


def holds_pivlab(path: Path) -> bool:
    """A damaged MAT-file counts, so that it is refused by name."""
    is_matlab = False
    with suppress(InputError), explained_failure(path, _KIND), path.open("rb") as file:
        is_matlab = file.read(8).startswith((b"MATLAB", b"\x89HDF"))
        return _has_vectors(_variables(path))
    return is_matlab


def open_pivlab(path: Path) -> FieldFile:
    with explained_failure(path, _KIND):
        if not _has_vectors(variables := _variables(path)):
            raise InputError(
                f"{path} holds none of PIVlab's results, only {', '.join(list(variables)[:8])!r}. "
                "Give a session, PIVlab's export, or a file with the matrices x, y, u and v."
            )
        is_session = "resultslist" in variables
        lookup, frames = _session(variables, path) if is_session else _export(variables)
        numbers = [frame for frame in frames if lookup("x", frame).size]
    if not numbers:
        raise InputError(f"{path} holds no vectors. Analyse the frames in PIVlab, and save again.")

    def read(frame: int) -> VectorField:
        name = f"Frame {frame + 1} of {path}" if len(numbers) > 1 else str(path)
        with explained_failure(name, _KIND):
            field = _field(lookup, frame, name, "PIVlab session" if is_session else "MAT-file")
            return _with_units(_calibrated(field, variables) if is_session else field, variables)

    return FieldFile(read, numbers)


def _variables(path: Path) -> Variables:
    """Newer sessions keep their variables in one struct."""
    variables = open_matlab(path)
    return dict(variables["pivlab_data"]()) if "pivlab_data" in variables else variables


def _has_vectors(variables: Variables) -> bool:
    exported = any({"x", "y", u, v} <= variables.keys() for u, v, _ in _VERSIONS)
    return exported or "resultslist" in variables


def _numbers(variables: Variables, name: str) -> list[float]:
    value = variables[name]() if name in variables else None
    return value.astype(float).ravel().tolist() if isinstance(value, np.ndarray) else []


def _scalar(variables: Variables, *names: str, default: float = 1.0) -> float:
    return next((value for name in names for value in _numbers(variables, name)), default)


def _session(variables: Variables, path: Path) -> tuple[Lookup, Sequence[int]]:
    """Return the frames of a session, but for the means that PIVlab appends to them."""
    if _scalar(variables, "stereomode", default=0):
        raise InputError(f"{path} is a stereo session. Export its vectors from PIVlab as text.")
    results, is_mean = variables["resultslist"](), _numbers(variables, "ismean")
    rows, count = results.shape if isinstance(results, Cells) else (0, 0)

    def lookup(name: str, frame: int) -> Any:
        row = _SESSION_ROWS.get(name, rows)
        return results.at(frame * rows + row) if row < rows else np.empty(0)

    return lookup, [frame for frame in range(count) if not any(is_mean[frame : frame + 1])]


def _export(variables: Variables) -> tuple[Lookup, Sequence[int]]:
    """Return the frames of variables that are cell arrays, matrices, or stacks (y, x, time)."""

    def lookup(name: str, frame: int) -> Any:
        value = variables[name]() if name in variables else np.empty(0)
        if isinstance(value, Cells):
            return value.at(frame) if frame < math.prod(value.shape) else np.empty(0)
        return value[..., frame] if value.ndim == 3 else value

    stored = (variables[u]() for u, _, _ in _VERSIONS if u in variables)
    return lookup, range(
        max(math.prod(u.shape[0 if isinstance(u, Cells) else 2 :]) for u in stored)
    )


def _field(lookup: Lookup, frame: int, name: str, kind: str) -> VectorField:
    computed = [names for names in _VERSIONS if lookup(names[0], frame).size]
    u, v, _ = next(iter(computed), _VERSIONS[-1])
    points = [lookup(variable, frame) for variable in ("x", "y", u, v)]
    flags = [names[2] for names in computed if lookup(names[2], frame).size][:1]
    arrays = points + [lookup(flag, frame) for flag in flags]
    if len({array.shape for array in arrays}) > 1:
        raise InputError(
            f"{name} has x, y, {u} and {v} of the sizes {[array.shape for array in points]}. "
            "Save them as matrices of one size, as meshgrid gives."
        )
    columns = [np.asarray(array, dtype=np.float64).ravel() for array in arrays]
    field = on_grid(name, columns[:4], *validity({"typevector": columns[4]} if flags else {}))
    z = lookup("z", frame)  # The planes of a volume must not pass for times.
    return replace(
        field,
        description=f"{kind}: {', '.join(['x', 'y', u, v, *flags])}",
        z=float(z.flat[frame % z.size]) if z.size else None,
        is_stereo=lookup("w", frame).shape == points[2].shape,
    )


def _calibrated(field: VectorField, variables: Variables) -> VectorField:
    """Return a session's field as PIVlab exports it. A negative factor turns its axis round."""
    factors = np.array([_scalar(variables, f"cal{name}", "caluv") for name in "uv"])
    height, width, *_ = [*_numbers(variables, "size_of_the_image"), 0, 0]
    x, y = (
        (pixels if factor > 0 else side - pixels) * _scalar(variables, "calxy")
        - _scalar(variables, f"offset_{name}_true", default=0)
        for name, pixels, side, factor in zip(
            "xy", (field.x, field.y), (width, height), factors, strict=True
        )
    )
    if not (np.isfinite([*x, *y, *factors]).all() and np.diff(x).all() and np.diff(y).all()):
        raise ValueError("its calibration is not valid")
    return replace(field, x=x, y=y, velocity=field.velocity * factors[:, None, None])


def _with_units(field: VectorField, variables: Variables) -> VectorField:
    """Add the units that a file states, as in "[m] respectively [m/s]", or that it implies."""
    length, speed = _scalar(variables, "calxy"), abs(_scalar(variables, "calu", "caluv"))
    stated = str(variables["units"]()) if "units" in variables else ""
    if "[m]" not in stated and length == speed == 1:
        is_stated = "[px]" in stated or "calxy" in variables
        return replace(field, length_unit="px", speed_unit="px/frame") if is_stated else field
    if "m/frame" in stated or _scalar(variables, "displacement_only", default=0):
        return replace(field, length_unit="m", speed_unit="m/frame")
    # Only in a time-resolved sequence is a pair's interval the step between fields.
    is_step = "calxy" in variables and not _scalar(variables, "sequencer", default=0)
    seconds = length / speed if is_step and 0 < length * speed < math.inf else None
    return replace(field, length_unit="m", speed_unit="m/s", seconds=seconds)
