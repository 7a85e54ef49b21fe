"""ODIM_H5, the radar format of EUMETNET's OPERA: its Cartesian images and composites."""

import re
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray

from torchassim.errors import InputError
from torchassim.io.coordinates.crs import crs_of_text
from torchassim.io.coordinates.ground import Ground, projected
from torchassim.io.readers.maps.hdf5 import (
    attributes,
    image_reader,
    image_shape,
    members,
    polar_volume,
)
from torchassim.io.readers.maps.raster import (
    DOUBT,
    Coding,
    Layer,
    dry_reflectivity,
    raster_dataset,
    regular_grid,
)

_POLAR, _CARTESIAN = ("PVOL", "SCAN", "RAY", "AZIM", "ELEV"), ("COMP", "IMAGE", "CVOL")
_REFLECTIVITY = re.compile(r"U?DBZ.*|T[HV]")
_AMOUNT = re.compile(r"U?RATE|ACRR|VIL|HGHT|.*PROB.*")
"""Quantities that are 0 where there is no echo. Others, such as a velocity, have no value there."""
_CORNER_SLACK = 2.0
"""In cells. Some writers give the centres of the corner cells, or round the corners' degrees."""
_SAME_SIZE = 0.03
"""The share by which a nominal size of the cells may differ from theirs. A heuristic."""
_UNPLACED = "lacks its projdef or its corners, so lengths are those on the map, not on the ground."
_MISFIT = (
    "has corners that give cells of {:.4g} by {:.4g} m, but states {:.4g} by {:.4g} m. The stated "
    "size is used, about the middle of the corners. If the image was cropped, correct its corners."
)


def is_odim(file: h5py.File) -> bool:
    return "object" in attributes(file, "what") and bool(members(file, r"dataset\d+"))


def odim_dataset(file: h5py.File, path: Path) -> xarray.Dataset:
    """Return the quantities of a file, at its nominal time."""
    what = attributes(file, "what")
    if what["object"] in _POLAR:
        raise polar_volume(path)
    if what["object"] not in _CARTESIAN:
        raise InputError(
            f"{path} holds an ODIM object of the kind {what['object']}, which is no map. "
            f"Give one of the kinds {', '.join(_CARTESIAN)}."
        )
    images = [
        (image, what | attributes(dataset, "what") | attributes(group) | attributes(group, "what"))
        for dataset in members(file, r"dataset\d+")
        for group in members(dataset, r"data\d+")
        for image in members(group, "data")
    ]
    if not images:
        raise ValueError("it holds no image")
    first = images[0][0]
    shape = image_shape(first, path)
    images = [(image, own) for image, own in images if image_shape(image, path) == shape]
    # Products at several heights are made one after another, but belong to one time.
    alike = len({str((own.get("product"), own.get("prodpar"))) for _, own in images}) == 1
    layers = [_layer(image, own, path, alike) for image, own in images]
    where = attributes(file, "where") | attributes(first.parent.parent, "where")
    date = _date(what, "") or _date(images[0][1], "end")
    return raster_dataset(_grid(where, shape), shape, layers, date)


def _layer(image: h5py.Dataset, what: dict[str, Any], path: Path, dated: bool) -> Layer:
    name = str(what.get("quantity", "data"))
    product = (what.get(key, "") for key in ("product", "prodpar"))
    description = " ".join(map(str, [*product, f"in {image.parent.name}"])).strip()
    read = image_reader(image, path, _coding(name, what))
    is_quality = name == "QIND"
    return Layer(name, read, description, _date(what, "end") if dated else None, is_quality)


def _coding(quantity: str, what: dict[str, Any]) -> Coding:
    gain, offset = float(what.get("gain", 1)), float(what.get("offset", 0))
    no_data = (float(what["nodata"]),) if "nodata" in what else ()
    if "undetect" not in what:
        return Coding(gain, offset, no_data)
    no_echo, dry = float(what["undetect"]), 0.0 if _AMOUNT.fullmatch(quantity) else np.nan
    if _REFLECTIVITY.fullmatch(quantity):
        dry = dry_reflectivity(gain * no_echo + offset)
    # A file that has 0 for both has it wherever the air is clear.
    return Coding(gain, offset, () if no_data == (no_echo,) == (0,) else no_data, no_echo, dry)


def _grid(where: dict[str, Any], shape: tuple[int, int]) -> xarray.Dataset:
    """The first row is the northernmost. The corners are the outer ones of the corner cells."""
    counts = np.array(shape[::-1])
    stated = np.abs([float(where.get(f"{axis}scale", 0)) for axis in "xy"])
    diagonals = (("LL", "UR"), ("UL", "LR"))
    known = [d for d in diagonals if all(f"{c}_{n}" in where for c in d for n in ("lon", "lat"))]
    if not known or not where.get("projdef"):
        grid = regular_grid(shape, (0, stated[1] * shape[0]), stated * [1, -1], None)
        return grid.assign_attrs({DOUBT: _UNPLACED})
    crs = crs_of_text(where["projdef"], True)
    lon, lat = ([float(where[f"{corner}_{n}"]) for corner in known[0]] for n in ("lon", "lat"))
    corners = projected(crs, lon, lat)
    if not np.isfinite(corners).all():
        raise ValueError("its corners lie outside its projection")
    fitted, doubt = np.ptp(corners, axis=1) / counts, {}
    steps = np.where(np.abs(stated - fitted) <= _CORNER_SLACK * stated / counts, stated, fitted)
    if crs.is_projected and stated.all():
        # Some writers state kilometres, or the size on the ground in place of that on the map.
        x, y = corners.mean(axis=1, keepdims=True)
        on_ground = np.hypot(*Ground.of_crs(crs, (1, 1)).scale(x, y, eastward=False))
        sizes = (steps, steps / 1e3, steps * on_ground.ravel())
        if not any(np.allclose(size, stated, _SAME_SIZE) for size in sizes):
            steps, doubt = stated, {DOUBT: _MISFIT.format(*fitted, *stated)}
    steps = steps * [1, -1]
    corner = (corners.mean(axis=1) - steps * counts / 2).round(6 if crs.is_geographic else 0)
    return regular_grid(shape, corner, steps, crs).assign_attrs(doubt)


def _date(what: dict[str, Any], prefix: str) -> datetime | None:
    digits = f"{what.get(f'{prefix}date')}{str(what.get(f'{prefix}time')).ljust(6, '0')}"
    return datetime.strptime(digits, "%Y%m%d%H%M%S") if re.fullmatch(r"\d{14}", digits) else None
