"""Which reader opens an input, and which files of a folder it gets."""

import logging
from collections.abc import Collection, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import xarray

from torchassim.errors import InputError, require
from torchassim.io.readers import images, netcdf
from torchassim.io.readers.arrays import image_stack
from torchassim.io.readers.files import find_files, list_files, of_kind, split_name
from torchassim.io.readers.formats import READERS
from torchassim.io.readers.map_formats import open_xarray
from torchassim.io.readers.plugins import Plugin, installed_plugins
from torchassim.io.recording import (
    OpenedRecording,
    Reader,
    ReaderOptions,
    Recording,
    is_path,
    require_plain,
)

log = logging.getLogger(__name__)

_MAY_HAVE_PALETTE = {".bmp", ".gif", ".png", ".tif", ".tiff"}


def open_recording(
    source: Any,
    skip: Collection[Path] = (),
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    timed: bool = True,
    key: str = "input",
    missing_index: tuple[int, ...] = (),
) -> OpenedRecording:
    """Open files, but for those to `skip`, or an object. Unless `timed`, no times are read."""

    def options(name: str) -> ReaderOptions:
        return ReaderOptions(name, variable, select or {}, timed, key, missing_index)

    if is_path(source):
        require(str(source) != "", key, source, "a path")
        return _open_files(source, skip, options(str(source)))
    _require_no_index(options("the input"))
    if isinstance(source, xarray.Dataset | xarray.DataArray):
        return open_xarray(source, options("The dataset"))
    if isinstance(source, Recording):
        require_plain(options(source.name))
        return OpenedRecording.of(source, source.name, timed)
    require_plain(options("The array"))
    return OpenedRecording("The array", image_stack(source, "The array"))


def _open_files(where: Any, skip: Collection[Path], options: ReaderOptions) -> OpenedRecording:
    key, plugins = options.key, installed_plugins()
    built_in = [reader for reader in READERS if key == "input" or not reader.holds_vectors]
    readers = [*built_in, *(plugin.reader for plugin in plugins)]
    skipped = {file.resolve() for file in skip}
    found = [file for file in list_files(where, key) if file.resolve() not in skipped]
    known = {suffix for reader in readers for suffix in reader.suffixes}
    suffixes = _suffixes_of_frames(found, readers, options.variable)
    absent = known - {split_name(file)[1] for file in found}
    files = find_files(where, suffixes or absent, key, skip)
    if (reader := _reader_of(files[0], built_in, plugins)) is None:
        raise InputError(
            f"{key}: {files[0]} is not of a kind that can be read. "
            f"Give files that end in {', '.join(sorted(known))}."
        )
    if not of_kind(files, _MAY_HAVE_PALETTE):
        _require_no_index(options)
    return reader.open(files, options)


def _require_no_index(options: ReaderOptions) -> None:
    if options.missing_index:
        raise InputError(
            f"missing_index is for GIF, PNG, BMP and TIFF files with a palette, and {options.name} "
            "is none. Give the value that marks an unseen pixel as missing=VALUE."
        )


def _suffixes_of_frames(
    found: Sequence[Path], readers: Sequence[Reader], variable: str | None
) -> set[str]:
    """Choose among the files of a folder, which may hold a preview or a truth too."""
    if variable is not None and of_kind(found, netcdf.SUFFIXES):
        return netcdf.SUFFIXES
    pictures = of_kind(found, images.SUFFIXES)
    if len(pictures) > 1 or of_kind(pictures, images.TIFF_SUFFIXES):
        return images.SUFFIXES
    for reader in readers:
        # One picture may be the preview of another format, but one table may be notes on a GIF.
        fewest = 2 if reader.holds_vectors and pictures else 1
        candidates = [file for file in of_kind(found, reader.suffixes) if file not in pictures]
        if len(own := list(islice(filter(reader.recognises, candidates), fewest))) == fewest:
            return {split_name(own[0])[1]} if reader.recognises else reader.suffixes
    return images.SUFFIXES if pictures else set()


def _reader_of(path: Path, built_in: Sequence[Reader], plugins: Sequence[Plugin]) -> Reader | None:
    """Choose among the readers of a suffix.

    A plug-in takes a file that a built-in reader knows only if its own test claims the file.
    """
    suffix = split_name(path)[1]
    own = [reader for reader in built_in if suffix in reader.suffixes]
    able = [reader for reader in own if reader.recognises is None or reader.recognises(path)]
    failures, declined = [], []
    for plugin in (plugin for plugin in plugins if suffix in plugin.reader.suffixes):
        try:
            if claimed := plugin.recognises(path):
                return plugin.reader
        except InputError as failure:
            failures.append(failure)
        else:
            able += [plugin.reader] * (claimed is None)
            declined.append(plugin)
    if failures and not able:
        raise failures[0]
    for ignored in failures:
        log.warning("%s", ignored)
    if declined and not able and not own:
        raise InputError(f"{path} is not recognised by {declined[0]}, which reads {suffix} files.")
    return next(iter([*able, *own]), None)  # A reader that does not know the file can say why.
