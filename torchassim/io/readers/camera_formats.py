"""The formats that cameras write, and how each is opened."""

from collections.abc import Sequence
from pathlib import Path

from torchassim.errors import InputError
from torchassim.io.coordinates.time import TimeAxis, require_rising
from torchassim.io.readers import images, video
from torchassim.io.readers.files import of_kind, pairs_together, some
from torchassim.io.recording import OpenedRecording, Reader, ReaderOptions, require_plain


def _open_video(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    require_plain(options)
    if len(files) > 1:
        raise InputError(
            f"{options.key}: {options.name} holds several videos: {some(files)}. Give one of them."
        )
    film, time_axis = video.Video(files[0]), None
    if options.timed:
        require_rising(film.seconds, lambda index: f"frame {index} of {files[0]}")
        time_axis = TimeAxis.of(film.seconds, film.tick, film.rate)
    return OpenedRecording(options.name, film, time_axis=time_axis)


def open_images(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    require_plain(options, selects=bool(of_kind(files, images.TIFF_SUFFIXES)))
    files = pairs_together(list(files))
    source = images.ImageFiles(files, options.select)

    def label(index: int) -> str:
        file, page = source.pages[index]
        return file.name if len(source) == len(files) else f"page {page + 1} of {file.name}"

    pages = [page for _, page in source.pages]
    alike = pages == list(range(len(source) // len(files))) * len(files)
    return OpenedRecording(options.name, source, label, files=files if alike else ())


FILM_READERS = (Reader(video.SUFFIXES, _open_video),)
IMAGE_READER = Reader(images.SUFFIXES, open_images)
