"""KNMI's HDF5 image format: radar composites and nowcasts of the Netherlands."""

import re
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import h5py
import xarray

from torchassim.io.coordinates.crs import crs_of_text
from torchassim.io.readers.maps.hdf5 import (
    attributes,
    image_reader,
    image_shape,
    members,
    polar_volume,
    required,
)
from torchassim.io.readers.maps.raster import (
    Coding,
    Layer,
    dry_reflectivity,
    raster_dataset,
    regular_grid,
)

_NUMBER = r"[-+]*(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?"
_FORMULA = re.compile(rf"GEO=({_NUMBER})\*PV(?=[-+]|$)({_NUMBER})?")
_OF_RADAR = re.compile(r"DBZ|REFLECTIVITY|PRECIP|RAIN|ECHO|HAIL")
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
_DATE = re.compile(r"(\d\d?)-([A-Z]{3})-(\d{4});(\d\d):(\d\d):(\d\d(?:\.\d*)?)")


def is_knmi(file: h5py.File) -> bool:
    return bool(members(file, "overview") and members(file, r"(image|scan)\d+"))


def knmi_dataset(file: h5py.File, path: Path) -> xarray.Dataset:
    """Return the images of a file. Its time is the end of the product's period."""
    groups = [group for group in members(file, r"image\d+") if members(group, "image_data")]
    if not groups:
        raise polar_volume(path) if members(file, r"scan\d+") else ValueError("it holds no image")
    shape = image_shape(groups[0]["image_data"], path)
    layers = [_layer(g, path) for g in groups if image_shape(g["image_data"], path) == shape]
    overview = attributes(file, "overview")
    date = _date(overview.get("product_datetime_end")) or _date(
        overview.get("product_datetime_start")
    )
    return raster_dataset(_grid(file["geographic"], shape), shape, layers, date)


def _layer(group: h5py.Group, path: Path) -> Layer:
    own, description = attributes(group), group.name.strip("/")
    quantity = str(own.get("image_geo_parameter", description))
    name = re.sub(r"\W+", "_", quantity.partition("[")[0]).strip("_").lower() or description
    # Later images of a quantity may leave their calibration to the first.
    first = members(group.parent, r"image\d+")[0]
    is_alike = attributes(first).get("image_geo_parameter") == own.get("image_geo_parameter")
    calibration = attributes(first, "calibration") if is_alike else {}
    coding = _coding(calibration | attributes(group, "calibration"), quantity.upper())
    read = image_reader(group["image_data"], path, coding)
    is_quality = "quality" in name or "adjustment" in name
    return Layer(name, read, description, _date(own.get("image_datetime_valid")), is_quality)


def _coding(calibration: dict[str, Any], quantity: str) -> Coding:
    formula = str(calibration.get("calibration_formulas", "GEO=1*PV"))
    if (found := _FORMULA.fullmatch("".join(formula.upper().split()))) is None:
        raise ValueError(f"its calibration {formula!r} is not of the form GEO=a*PV+b")
    gain, offset = (float(number.lstrip("+")) for number in found.groups("0"))
    keys = ("calibration_missing_data", "calibration_out_of_image")
    marks = [float(calibration[key]) for key in keys if key in calibration]
    if not _OF_RADAR.search(quantity):
        return Coding(gain, offset, tuple(marks))
    # Radar composites may call 0 missing, but have it wherever the air is clear.
    dry = dry_reflectivity(offset) if "DBZ" in quantity else offset
    return Coding(gain, offset, tuple(filter(None, marks)), 0, dry)


def _grid(group: h5py.Group, shape: tuple[int, int]) -> xarray.Dataset:
    """The offsets count cells from the projection's origin to the upper left corner."""
    found = attributes(group)
    crs = crs_of_text(
        required(attributes(group, "map_projection"), "projection_proj4_params"), True
    )
    unit = 1e3 if str(found.get("geo_dim_pixel", "KM")).upper().startswith("KM") else 1.0
    steps = [unit * required(found, f"geo_pixel_size_{axis}") for axis in "xy"]
    offsets = [required(found, f"geo_{axis}_offset") for axis in ("column", "row")]
    centred = str(found.get("geo_pixel_def", "LU")).upper().startswith("C")
    corner = [(offset - centred / 2) * step for offset, step in zip(offsets, steps, strict=True)]
    return regular_grid(shape, corner, steps, crs)


def _date(text: Any) -> datetime | None:
    """Read 26-AUG-2010;04:00:00.000, in any locale."""
    if (found := _DATE.match(str(text).upper())) is None:
        return None
    day, month, year, hours, minutes, seconds = found.groups()
    since = timedelta(hours=int(hours), minutes=int(minutes), seconds=float(seconds))
    return datetime(int(year), _MONTHS.split().index(month) + 1, int(day)) + since
