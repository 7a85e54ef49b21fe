"""The table of built-in file formats."""

from collections.abc import Sequence
from pathlib import Path

from torchassim.io.readers.arrays import image_stack, load_npy
from torchassim.io.readers.camera_formats import FILM_READERS, IMAGE_READER, open_images
from torchassim.io.readers.map_formats import MAP_READERS
from torchassim.io.readers.vector_formats import VECTOR_READERS
from torchassim.io.recording import OpenedRecording, Reader, ReaderOptions, require_plain


def _open_arrays(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    if len(files) > 1 or options.key != "input":
        return open_images(files, options)
    require_plain(options)
    return OpenedRecording(options.name, image_stack(load_npy(files[0]), options.name))


READERS = (
    *FILM_READERS,
    *MAP_READERS,
    Reader({".npy"}, _open_arrays),
    *VECTOR_READERS,
    IMAGE_READER,
)
"""The first that recognises a file reads it, and the first that finds files in a folder, those."""
