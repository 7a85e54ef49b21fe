"""`pixel_size`, `y_axis` and `roi`: where the user says that the pixels lie."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from torchassim.errors import InputError, require
from torchassim.frames import SMALLEST_SIDE
from torchassim.io.coordinates.directions import report_directions
from torchassim.io.coordinates.space import SpatialAxes, width_and_height
from torchassim.io.readers.netcdf import Gridded
from torchassim.io.recording import OpenedRecording

log = logging.getLogger(__name__)


def choose_spatial_axes(
    recording: OpenedRecording, shape: tuple[int, int], pixel_size: Any, y_axis: Any
) -> SpatialAxes:
    """Return the input's own coordinates, or those of an image."""
    spatial_axes = _spatial_axes(recording, shape, pixel_size, y_axis)
    report_directions(spatial_axes)
    return spatial_axes


def _spatial_axes(
    recording: OpenedRecording, shape: tuple[int, int], pixel_size: Any, y_axis: Any
) -> SpatialAxes:
    require(y_axis in ("down", "up"), "y_axis", y_axis, "down or up")
    size = width_and_height(recording.pixel_size if pixel_size is None else pixel_size)
    spatial_axes, source = recording.spatial_axes, recording.images
    if spatial_axes is None:
        pixels = SpatialAxes.of_pixels(shape, size, upward=y_axis == "up")
        return pixels.renamed(*source.dimensions) if isinstance(source, Gridded) else pixels
    if size is not None and (spatial_axes.is_of_image or spatial_axes.has_implied_size):
        log.warning("pixel_size is given, so the georeference of %s is not used.", recording.name)
        spatial_axes = replace(spatial_axes, unit="", ground=None, components="axes")
    if spatial_axes.is_of_image:
        return spatial_axes if size is None else SpatialAxes.of_pixels(shape, size, y_axis == "up")
    given = {"y_axis": y_axis == "up", "pixel_size": size is not None and spatial_axes.unit == "m"}
    for key in filter(given.get, given):
        raise InputError(
            f"{key}: {recording.name} has the coordinates {' and '.join(spatial_axes.axes)}, "
            f"which give the directions and sizes. Leave {key} out."
        )
    if size is None:
        return spatial_axes
    if recording.vectors is not None and spatial_axes.unit in ("pixel", ""):
        # The coordinates of vectors count the camera's pixels, not the cells of their own grid.
        return replace(spatial_axes, unit="m", scales=size)
    x, y = spatial_axes.positions()
    cells = np.abs(np.diff(x, axis=1)).mean(), np.abs(np.diff(y, axis=0)).mean()
    return replace(spatial_axes, unit="m", scales=(size[0] / cells[0], size[1] / cells[1]))


def region_of_interest(roi: Any, shape: tuple[int, int], name: str) -> tuple[slice, slice]:
    """Return the rows and the columns of [left, top, width, height]."""
    if roi is None:
        return slice(None), slice(None)
    whole = isinstance(roi, Sequence) and all(isinstance(part, Integral) for part in roi)
    require(whole and len(roi) == 4, "roi", roi, "[LEFT,TOP,WIDTH,HEIGHT], in whole pixels")
    left, top, width, height = map(int, roi)
    inside = min(left, top) >= 0 and left + width <= shape[1] and top + height <= shape[0]
    require(
        inside and min(width, height) >= SMALLEST_SIDE,
        "roi",
        roi,
        f"[LEFT,TOP,WIDTH,HEIGHT] within the {shape[1]}x{shape[0]} pixels of {name}, "
        f"and at least {SMALLEST_SIDE} each way",
    )
    return slice(top, top + height), slice(left, left + width)
