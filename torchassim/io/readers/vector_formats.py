"""The formats that PIV programs write, and how each is opened."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchassim.errors import InputError
from torchassim.io.coordinates.quantities import in_base_units
from torchassim.io.readers import vector_text
from torchassim.io.readers.files import list_files, of_kind, some
from torchassim.io.readers.piv import davis, davis_images, pivlab
from torchassim.io.readers.piv.davis_images import DavisImages
from torchassim.io.readers.piv.field import FieldFile, VectorField
from torchassim.io.readers.piv.flo import open_flo
from torchassim.io.readers.vector_files import VectorFiles
from torchassim.io.readers.vectors import Vectors
from torchassim.io.recording import OpenedRecording, Reader, ReaderOptions, require_plain

log = logging.getLogger(__name__)


def _recording(source: VectorFiles, options: ReaderOptions) -> OpenedRecording:
    first, axes = source.first, source.spatial_axes()
    _report(first, source.files[0].name)
    # Nothing tells the size of a pixel on a grid that is in other units.
    in_pixels = in_base_units(first.speed_unit)[1].startswith("pixel")
    unconverted = in_pixels and axes.unit != "pixel"
    vectors = Vectors(source.read, first.speed_unit, first.seconds, keeps_unit=unconverted)
    time_axis = source.time_axis() if options.timed else None
    files = source.files if source.one_each else ()
    return OpenedRecording(options.name, source, source.label, time_axis, axes, files, vectors)


def _report(field: VectorField, label: str) -> None:
    log.info(
        "%s is read as %s. Positions are in %s and velocities in %s. In the first field, %d of %d "
        "vectors are valid.",
        label,
        field.description,
        field.length_unit or "pixels (no unit is stated)",
        field.speed_unit or "that unit per frame",
        np.isfinite(field.velocity[0]).sum(),
        field.fluid.size,
    )
    if field.is_stereo:
        log.warning(
            "%s is a stereo field. Its in-plane part, u and v, is taken, and w is unused.", label
        )


def _open_flo(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    require_plain(options)
    source = VectorFiles(files, open_flo)
    _report(source.first, files[0].name)
    vectors = Vectors(source.read, along_cells=True)
    return OpenedRecording(options.name, source, source.label, files=files, vectors=vectors)


def _open_text(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    require_plain(options)
    files = vector_text.one_version(files)
    return _recording(VectorFiles(files, vector_text.open_text), options)


def _open_pivlab(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    require_plain(options)
    return _recording(VectorFiles(files, pivlab.open_pivlab), options)


def _open_vc7(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    def open_file(path: Path) -> FieldFile:
        buffer = davis.read_buffer(path)
        return FieldFile(lambda _: davis.vector_field(buffer, str(path), options.select))

    require_plain(options, selects=True)
    return _recording(VectorFiles(files, open_file), options)


def _open_im7(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    require_plain(options, selects=True)
    images = DavisImages(len(files), lambda index: davis.read_buffer(files[index]), files, options)
    return davis_images.open_images(images, files, options)


def _open_set(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    """Open the folder beside a .set file, which holds a file for each buffer, or streams."""
    require_plain(options, selects=True)
    if len(files) > 1:
        raise InputError(
            f"{options.name} holds several DaVis sets: {some(files)}. Give one of them."
        )
    if not (folder := files[0].with_suffix("")).is_dir():
        raise InputError(
            f"{files[0]} only describes a DaVis set. Copy its folder, {folder.name}, beside it."
        )
    for suffix, open_files in ((".im7", _open_im7), (".vc7", _open_vc7)):
        if buffers := of_kind(list_files(folder, options.key), {suffix}):
            return open_files(buffers, options)
    count, read = davis.open_set(files[0], options.select)
    if davis.holds_images(read(0)):
        return davis_images.open_images(DavisImages(count, read, (), options), (), options)

    def field(index: int) -> VectorField:
        return davis.vector_field(read(index), f"Buffer {index + 1} of {files[0]}", options.select)

    return _recording(VectorFiles(files, lambda _: FieldFile(field, range(count))), options)


def _set_of(stream: Path) -> Path:
    folder = stream.resolve().parent
    return folder.parent / f"{folder.name}.set"


def _open_streams(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    if not _set_of(files[0]).is_file():
        raise InputError(
            f"{files[0]} can be read only as part of a DaVis set, and {_set_of(files[0])} is "
            "missing. Copy it too, or export the images as TIFF."
        )
    return _open_set([_set_of(files[0])], options)


VECTOR_READERS = (
    Reader({".im7"}, _open_im7),
    Reader({".ims"}, _open_streams, lambda stream: _set_of(stream).is_file()),
    Reader({".vc7"}, _open_vc7, holds_vectors=True),
    Reader({".flo"}, _open_flo, holds_vectors=True),
    Reader(vector_text.SUFFIXES, _open_text, vector_text.starts_like_vectors, holds_vectors=True),
    Reader({".mat"}, _open_pivlab, pivlab.holds_pivlab, holds_vectors=True),
    Reader({".set"}, _open_set, holds_vectors=True),
)
"""A DaVis recording's folder holds the sets of its results too, so sets come last."""
