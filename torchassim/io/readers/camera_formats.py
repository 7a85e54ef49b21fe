"""The formats that cameras write, and how each is opened."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torchassim.errors import InputError
from torchassim.io.coordinates.time import TimeAxis, require_rising
from torchassim.io.readers import images, video
from torchassim.io.readers.cameras import interlace, phantom, photron
from torchassim.io.readers.files import list_files, of_kind, pairs_together, some, split_name
from torchassim.io.recording import OpenedRecording, Reader, ReaderOptions, require_plain

log = logging.getLogger(__name__)

_COUNTER = "0123456789_-"


def _only_file(files: Sequence[Path], options: ReaderOptions, kind: str) -> Path:
    require_plain(options)
    if len(files) > 1:
        raise InputError(
            f"{options.key}: {options.name} holds several {kind}: {some(files)}. Give one of them."
        )
    return files[0]


def _report_camera(path: Path, description: object, time_axis: TimeAxis | None) -> None:
    seconds = time_axis and time_axis.seconds
    rate = f", at {1 / seconds:.6g} frames a second" if seconds else ""
    log.info("%s is %s%s.", path.name, description, rate)


def _open_video(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    path = _only_file(files, options, "videos")
    film = video.Video(path)
    time_axis = _video_times(film, path) if options.timed else None
    whole = OpenedRecording(
        options.name, film, time_axis=time_axis, is_predictive=film.is_predictive
    )
    if options.key != "input" or (first := interlace.first_field(film, path)) is None:
        return whole
    log.warning(
        "%s is interlaced, so each frame is split into two fields, with the %s field first. "
        "Each field counts as a frame for start, stop, stride, pairs and times. %s",
        path,
        ("top", "bottom")[first],
        "The result has a record for each, in the pixels and time of whole frames."
        if time_axis
        else "As times is given, dt and the result's frames are those from field to field too.",
    )
    fields = interlace.Fields(film, first)
    time_axis = time_axis and fields.time_axis(time_axis)
    return replace(whole, images=fields, label=fields.label, time_axis=time_axis)


def _video_times(film: video.Video, path: Path) -> TimeAxis:
    """A video that a high-speed camera exports has only the rate at which it is to be played."""
    header = photron.Header.beside(path)
    described = header is not None and header.number("Total Frame", 0) == len(film)
    if header is not None and described and (recorded := header.time_axis(len(film))):
        _report_camera(path, f"a video that {header.path.name} describes", recorded)
        return recorded
    require_rising(film.seconds, lambda index: f"frame {index} of {path}")
    return TimeAxis.of(film.seconds, film.tick, film.rate)


def _open_cine(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    path = _only_file(files, options, "recordings")
    cine = phantom.Cine(path)
    time_axis = cine.time_axis() if options.timed else None
    _report_camera(path, cine, time_axis)
    return OpenedRecording(options.name, cine, time_axis=time_axis)


def _open_mraw(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    path = _only_file(files, options, "recordings")
    if (header := photron.Header.beside(path)) is None:
        raise InputError(
            f"{path} does not state the size of its frames. Put the header that was saved with "
            f"it, {path.stem}.cihx or {path.stem}.cih, in the same folder."
        )
    return _open_described_mraw(path, header, options)


def _open_described_mraw(
    path: Path, header: photron.Header, options: ReaderOptions
) -> OpenedRecording:
    frames = photron.Mraw(path, header)
    time_axis = header.time_axis(len(frames)) if options.timed else None
    _report_camera(path, frames, time_axis)
    return OpenedRecording(options.name, frames, time_axis=time_axis)


def _open_photron_header(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    """Open the frames that were saved with a header, in whichever format."""
    path = _only_file(files, options, "recordings")
    header = photron.Header(path)
    if found := photron.namesakes(path, photron.SUFFIXES):
        return _open_described_mraw(found[0], header, options)
    if header.text("File Format") != "mraw":
        if found := photron.namesakes(path, video.SUFFIXES):
            return _open_video(found, options)
        if found := _numbered_images(path, options.key):
            return _open_described_images(found, header, options)
    raise InputError(
        f"{path} only describes a recording. Put the frames that were saved with it, such as "
        f"{path.stem}.mraw, in the same folder."
    )


def _numbered_images(header: Path, key: str) -> list[Path]:
    """Return the images that have a header's name, followed by a number."""
    stem = split_name(header)[0]
    return [
        file
        for file in of_kind(list_files(header.parent, key), images.SUFFIXES)
        if (name := split_name(file)[0]).startswith(stem) and not name[len(stem) :].strip(_COUNTER)
    ]


def _open_described_images(
    files: Sequence[Path], header: photron.Header, options: ReaderOptions
) -> OpenedRecording:
    recording = open_images(files, options)
    count, stated = len(recording.images), header.number("Total Frame")
    if count != stated:
        raise InputError(
            f"{header.path} states {stated:g} frames, but {some(files)} hold {count}. "
            "Give the images themselves, and dt."
        )
    time_axis = header.time_axis(count) if options.timed else None
    _report_camera(header.path, f"the header of {some(files)}", time_axis)
    return replace(recording, time_axis=time_axis)


def open_images(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    require_plain(options, selects=bool(of_kind(files, images.TIFF_SUFFIXES)))
    source = images.ImageFiles(pairs_together(list(files)), options.select, options.missing_index)
    files = list(dict.fromkeys(file for file, _ in source.pages))
    if not files:
        raise InputError(
            f"{options.name} holds no frame of the series or channel that was chosen. "
            "Give the folder with all the files of the recording."
        )

    def label(index: int) -> str:
        file, page = source.pages[index]
        return file.name if len(source) == len(files) else f"page {page + 1} of {file.name}"

    pages = [page for _, page in source.pages]
    alike = pages == list(range(len(source) // len(files))) * len(files)
    return OpenedRecording(
        options.name, source, label, files=files if alike else (), palette_indices=source.indices
    )


FILM_READERS = (
    Reader(phantom.SUFFIXES, _open_cine),
    Reader(photron.SUFFIXES, _open_mraw),
    Reader(video.SUFFIXES, _open_video),
    Reader(photron.HEADER_SUFFIXES, _open_photron_header),
)
"""A camera's own file comes before a video, which may be its preview."""
IMAGE_READER = Reader(images.SUFFIXES, open_images)
