"""From whatever the user has to `Frames`."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import torch

from torchassim.errors import InputError, require, require_boolean, require_integer, require_number
from torchassim.frames import Frames, require_sides, usual_step
from torchassim.io.coordinates.regrid import Regrid
from torchassim.io.coordinates.time import TimeAxis, report_gaps
from torchassim.io.coordinates.units import Units
from torchassim.io.frame_selection import choose_frames, choose_time_axis
from torchassim.io.masks import files_of, read_region
from torchassim.io.observations import with_probes_file
from torchassim.io.opening import open_recording
from torchassim.io.placement import choose_spatial_axes, region_of_interest
from torchassim.io.readers.arrays import image_stack, require_same_shape, single_image
from torchassim.io.readers.missing_colours import warn_if_indices_were_meant
from torchassim.io.readers.netcdf import Gridded
from torchassim.io.recording import OpenedRecording, is_path
from torchassim.io.scene import Scene
from torchassim.io.sequence.no_data import report_no_data
from torchassim.io.sequence.repeats import survey
from torchassim.io.sequence.retiming import without_repeats
from torchassim.io.sequence.stacked import STACKED, stacked_hint, unstacked

log = logging.getLogger(__name__)


def read(
    source: Any,
    *,
    start: int | None = None,
    stop: int | None = None,
    stride: int = 1,
    pairs: bool | str | None = None,
    times: str | Sequence[float] | None = None,
    variable: str | None = None,
    select: Mapping[str, int] | None = None,
    mask: Any = None,
    ignore: Any = None,
    missing: float | Sequence[float] | None = None,
    missing_index: int | Sequence[int] | None = None,
    remove_still: bool = True,
    roi: Sequence[int] | None = None,
    pixel_size: float | Sequence[float] | None = None,
    dt: float | None = None,
    y_axis: str = "down",
    spacing: int = 1,
    probes: str | os.PathLike[str] | None = None,
) -> Frames:
    """Open a sequence of images. Files are checked now, and read again as they are needed.

    A frame that only repeats the one before it is left out, with a warning.

    Args:
        source: A folder, glob or file of images, video, NetCDF or .npy; an array or tensor
            (time, y, x); an xarray object; or a `Recording`. NaN marks a pixel that was not seen.
            Velocity fields are read too: .flo, the text of OpenPIV and PIVlab, or NetCDF with u
            and v. Other packages may add formats.
        start, stop, stride: Which frames to use, as in a Python slice. Of pairs, `stride` keeps
            every n-th.
        pairs: Whether frames (0, 1), (2, 3), ... are separate pairs. None goes by their names.
            `stacked` says that each image holds frame A above frame B.
        times: `even`, or each frame's time in frames, in place of what the input says.
        variable, select: The NetCDF variable, or `"U,V"` for two components of a velocity, and an
            index along each extra dimension.
        mask: An image file, array or variable's name that is black, or 0, where there is no
            fluid. It may hold one image for each frame.
        ignore: The same for fluid that cannot be seen, such as under an overlay or glare.
        missing: A value, or several, that marks a pixel as not seen.
        missing_index: The same for an index into the palette of a GIF, PNG, BMP or TIFF file.
        remove_still: Whether to take out a background that stands still, where there is one.
        roi: The region of interest, in pixels: left, top, width and height.
        pixel_size: Metres per pixel, or a pixel's width and height.
        dt: Seconds per frame of the input.
        y_axis: `down` or `up`: which way y and v point in an image.
        spacing: The result keeps every n-th pixel.
        probes: A CSV file of velocities that were measured at points, to assimilate with the
            frames. Its columns are time, x, y, u, v and std, in the result's coordinates and units.

    Raises:
        InputError: With the file or argument at fault, the cause and the cure.
    """
    for key, bound in (("start", start), ("stop", stop)):
        require(bound is None or isinstance(bound, Integral), key, bound, "a whole number")
    require_integer("stride", stride, 1)
    require_integer("spacing", spacing, 1)
    require_number("dt", dt, 0, strict=True)
    is_stacked = isinstance(pairs, str) and pairs == STACKED
    require(is_stacked or isinstance(pairs, bool | None), "pairs", pairs, "true, false or stacked")
    require_boolean("remove_still", remove_still)
    require(isinstance(variable, str | None), "variable", variable, "a variable's name")
    require(isinstance(select, Mapping | None), "select", select, "as in +select.depth=0")
    require(probes is None or is_path(probes), "probes", probes, "the path of a CSV file")
    absent = _missing_values(missing)
    skip = files_of(mask) + files_of(ignore) + files_of(probes)
    recording = open_recording(
        source, skip, variable, select, times is None, missing_index=_palette_indices(missing_index)
    )
    recording = unstacked(recording) if is_stacked else recording
    asked, paired = choose_frames(
        recording, start, stop, stride, None if pairs is None else bool(pairs)
    )
    time_axis = choose_time_axis(recording, asked, paired, times, dt)
    shape = recording.images.check(asked)
    require_sides(recording.name, shape)
    roi_slices = region_of_interest(roi, shape, recording.name)
    spatial_axes = choose_spatial_axes(recording, shape, pixel_size, y_axis).part(*roi_slices)
    if dt is None and not time_axis.is_stored and spatial_axes.unit == "pixel":
        # A video's frame rate waits for pixel_size.
        time_axis = TimeAxis(time_axis.times, name=time_axis.name)
    if times is None and not paired:
        report_gaps(time_axis.times, asked, recording.label)

    used, inspected = asked, recording.vectors is None and not recording.on_demand
    if inspected and not paired:
        within = range(len(recording.images))[start:stop]
        if steps := survey(recording, within, stride, roi_slices, shape):
            given = times is not None or time_axis.is_stored
            distinct, time_axis = without_repeats(steps, within, time_axis, given, recording.label)
            used = distinct[::stride]
            require(len(used) > 1, "stride", stride, f"under the {len(distinct)} distinct frames")
    if (vectors := recording.vectors) is not None:
        vectors, time_axis = vectors.in_terms_of(spatial_axes, time_axis)
    masked = asked if stride == 1 else used  # Masks may be given for the repeats too.
    fluid = read_region(mask, "mask", recording, masked, shape)
    visible = read_region(ignore, "ignore", recording, masked, shape)
    units = Units(spatial_axes, Regrid.of(spatial_axes), time_axis, spacing)
    scene = Scene(recording.images, shape, roi_slices, fluid, visible, absent, units, vectors)
    when = [time_axis.times[index] for index in used]
    step = usual_step(when[:2] if paired else when)
    frames = Frames(scene, used, when, scene.fixed_fluid(), recording.name, step, paired)
    if vectors is not None:
        frames, remove_still = replace(frames, vectors=scene.velocity), False
    require(bool(frames.fluid.any()), "roi", roi, "a region in which the mask leaves some fluid")
    if is_path(source):
        _report(recording, frames, shape)
    _report_units(recording, frames, units)
    if inspected:
        warn_if_indices_were_meant(recording, used[0], absent)
        report_no_data(recording, scene, used)
        if pairs is None and not paired and (hint := stacked_hint(recording, used[:2])):
            log.warning("%s", hint)
    frames = replace(frames, remove_still=remove_still)
    return frames if probes is None else with_probes_file(frames, Path(probes).expanduser())


def _listed(value: Any) -> Sequence[Any]:
    return [] if value is None else value if isinstance(value, list | tuple) else [value]


def _palette_indices(missing_index: Any) -> tuple[int, ...]:
    values = _listed(missing_index)
    whole = all(isinstance(value, Integral) and not isinstance(value, bool) for value in values)
    valid = whole and all(0 <= value < 2**16 for value in values)
    require(valid, "missing_index", missing_index, "an index of a palette, from 0, or a list")
    return tuple(map(int, values))


def _missing_values(missing: Any) -> list[float]:
    values = _listed(missing)
    numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    require(numbers, "missing", missing, "a pixel value or a list of them; an image goes in ignore")
    return [float(value) for value in values]


def _report(recording: OpenedRecording, frames: Frames, shape: tuple[int, int]) -> None:
    source, ends = recording.images, (frames.indices[0], frames.indices[-1])
    kind = "field" if frames.vectors else "pair" if frames.paired else "frame"
    log.info(
        "%s: %d %s of %dx%d %s%s, from %s",
        recording.name,
        len(frames.record_times),
        kind + "s" * (len(frames.record_times) > 1),
        *shape[::-1],
        "vectors" if frames.vectors else "pixels",
        f" of {source.variable}" if isinstance(source, Gridded) and not frames.vectors else "",
        " to ".join(map(recording.label, dict.fromkeys(ends))),
    )


def _report_units(recording: OpenedRecording, frames: Frames, units: Units) -> None:
    """Say what could not be known."""
    if frames.vectors is not None:  # They keep the units that they have.
        return
    unknown = {
        "the time between frames (dt)": units.time_axis.seconds is None,
        "the size of a pixel in metres (pixel_size)": units.spatial_axes.unit != "m",
    }
    if any(unknown.values()) and (not all(unknown.values()) or units.spatial_axes.unit != "pixel"):
        lacking = " or ".join(what for what, lacks in unknown.items() if lacks)
        log.warning("Nothing gives %s, so velocities are in %s.", lacking, units.names[0])
    has_only_dt = units.time_axis.seconds and recording.time_axis is None
    if frames.paired and len(frames) > 2 and has_only_dt:
        log.info("The time between pairs is not known, so the result's times count dt a frame.")


def read_singly(images: Iterable[Any], mask: Any, ignore: Any) -> Iterator[Frames]:
    """Yield images one by one, each read only when it is asked for. They may never end."""
    number = -1
    for number, values in enumerate(images):
        name = f"Frame {number}"
        image = single_image(values, name)
        if number == 0:
            first, shape = OpenedRecording(name, image_stack(image[None], name)), image.shape
            fluid, visible = (
                read_region(source, key, first, [0], (shape[0], shape[1])).at(0)
                for source, key in ((mask, "mask"), (ignore, "ignore"))
            )
        require_same_shape(image, shape, name)
        # This is a copy, as a camera may write the next image into the same memory.
        seen = image.masked_fill(~visible.to(image.device), torch.nan)
        yield Frames({number: seen}, [number], [number], fluid, name)
    if number < 1:
        raise InputError(f"The images ended after {number + 1}, and motion needs at least 2.")
