"""The formats that PIV programs write, and how each is opened."""

from collections.abc import Sequence
from pathlib import Path

from torchassim.io.readers import vector_files
from torchassim.io.readers.vectors import Vectors
from torchassim.io.recording import OpenedRecording, Reader, ReaderOptions, require_plain


def _open_vectors(files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
    require_plain(options)
    source = vector_files.VectorFiles(files)
    first = source.first
    vectors = Vectors(source.read, first.speed_unit, first.seconds, not source.has_coordinates)
    return OpenedRecording(
        options.name, source, lambda n: files[n].name, None, source.spatial_axes(), files, vectors
    )


VECTOR_READERS = (
    Reader(vector_files.SUFFIXES, _open_vectors, vector_files.holds_vectors, holds_vectors=True),
)
