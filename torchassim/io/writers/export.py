"""A result in the files of other tools, one for each record, in those tools' own conventions."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchassim.errors import InputError, nearest, require
from torchassim.flow import Flag, Flow
from torchassim.io.scene import Scene

Writer = Callable[[Flow, Path], None]

_FLO_UNKNOWN = 1e10


def flo_writer(scene: Scene) -> Writer:
    """Middlebury's format: pixels per frame, along the input's columns and down its rows."""
    units = scene.units
    jacobian = units.spatial_axes.jacobian(*units.spatial_axes.positions())[..., *units.kept]
    to_pixels = np.linalg.inv(jacobian.transpose(2, 3, 0, 1)) * units.seconds

    def write(record: Flow, path: Path) -> None:
        velocity = record.velocity[0].permute(1, 2, 0).numpy(force=True)
        pixels = np.nan_to_num((to_pixels * velocity[..., None, :]).sum(-1), nan=_FLO_UNKNOWN)
        width_and_height = np.array(pixels.shape[1::-1], "<i4")
        path.write_bytes(b"PIEH" + width_and_height.tobytes() + pixels.astype("<f4").tobytes())

    return write


def openpiv_writer(scene: Scene) -> Writer:
    """OpenPIV's table: from the top left, in the result's units, with y and v pointing up.

    It has five columns. pivpy takes the 0 of a sixth for a masked vector, and OpenPIV the 1.
    """
    spatial_axes, every = scene.units.spatial_axes, scene.units.kept[0]
    across, down = spatial_axes.positions()
    if across.shape[0] > 1 or down.shape[1] > 1:
        raise InputError(
            f"export: OpenPIV's files need straight rows and columns, but {spatial_axes.axes[0]} "
            f"and {spatial_axes.axes[1]} form a curvilinear grid. Leave openpiv out."
        )
    x, y, upward = across[0], down[:, 0], 1
    if not spatial_axes.is_map and y[1] > y[0]:
        # Mirror the whole frame, of which this may be a part.
        skipped = scene.roi[0].start or 0
        y, upward = 2 * y[0] + (scene.whole[0] - 1 - 2 * skipped) * (y[1] - y[0]) - y, -1
    x, y = (axis.round(11 - int(np.log10(np.ptp(axis))))[every] + 0.0 for axis in (x, y))
    rows, columns = np.argsort(-y), np.argsort(x)

    def write(record: Flow, path: Path) -> None:
        u, v = record.velocity[0].numpy(force=True)
        unseen = record.flag[0].numpy(force=True) != Flag.SEEN
        with path.open("w", newline="") as file:
            file.write("# x\ty\tu\tv\tmask\n")
            for row in rows:
                table = np.stack([x, u[row], upward * v[row], unseen[row]], axis=1)[columns]
                line = f"%.10g\t{y[row]:.10g}\t%.7g\t%.7g\t%d\n"
                file.write(line * len(table) % tuple(table.ravel().tolist()))

    return write


FORMATS = {"flo": (flo_writer, ".flo"), "openpiv": (openpiv_writer, ".txt")}
"""By the name of each, which is also that of its folder."""


def chosen_formats(export: Any) -> list[str]:
    """Return the names that `export` gives, as a list or alone."""
    names = [] if export is None else [export] if isinstance(export, str) else export
    choices = f"[{','.join(FORMATS)}]"
    valid = isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
    require(valid, "export", export, f"a list such as {choices}")
    for name in names:
        if name not in FORMATS:
            raise InputError(
                f"export={name} is not known. {nearest(name, FORMATS)}Choose from {choices}."
            )
    return list(dict.fromkeys(names))


def require_exportable(names: Iterable[str], scene: Scene) -> None:
    """Refuse a format that cannot hold the result for this input."""
    for name in names:
        FORMATS[name][0](scene)


def export(records: Iterable[Flow], name: str, scene: Scene, folder: Path) -> None:
    """Write every record into the format's own folder within this one, or else none."""
    make_writer, suffix = FORMATS[name]
    write = make_writer(scene)
    (folder / name).mkdir(exist_ok=True)
    try:
        for number, record in enumerate(records):
            write(record, folder / name / f"flow_{number:06d}{suffix}")
    except BaseException:
        remove_export(name, folder)
        raise


def remove_export(name: str, folder: Path) -> None:
    """Remove the files of an export, and its folder unless that holds others."""
    own = re.compile(r"flow_\d{6,}" + re.escape(FORMATS[name][1]))
    files = [path for path in (folder / name).glob("flow_*") if own.fullmatch(path.name)]
    for path in files:
        if not path.is_dir():
            path.unlink()
    if files and not any((folder / name).iterdir()):
        (folder / name).rmdir()
