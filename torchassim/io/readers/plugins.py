"""Readers that other packages add through the entry point group `torchassim.readers`.

An entry is named by a suffix, and refers to a function `open(files, options)` that returns a
`Recording` or an xarray object. The function may have an attribute `recognises(path)`, by which it
claims only some of the files with that suffix.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import xarray

from torchassim.errors import InputError
from torchassim.io.readers.files import pairs_together
from torchassim.io.readers.map_formats import open_xarray
from torchassim.io.recording import OpenedRecording, Reader, ReaderOptions, Recording

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plugin:
    """Its module is imported only when a file has its suffix."""

    entry: EntryPoint

    def __str__(self) -> str:
        package = f" of the package {self.entry.dist.name}" if self.entry.dist else ""
        return f"the reader plug-in {self.entry.value}{package}"

    @property
    def reader(self) -> Reader:
        return Reader({f".{self.entry.name.lower().removeprefix('.')}"}, self._open)

    def recognises(self, path: Path) -> bool | None:
        """Return None if the plug-in has no such test."""
        test = getattr(self._load(), "recognises", None)
        with self._blamed(f"failed to inspect {path}"):
            return None if test is None else bool(test(path))

    def _load(self) -> Any:
        with self._blamed("cannot be loaded, so repair or uninstall it"):
            if not callable(function := self.entry.load()):
                raise TypeError("it is no function open(files, options)")
        return function

    def _open(self, files: Sequence[Path], options: ReaderOptions) -> OpenedRecording:
        function, files = self._load(), pairs_together(list(files))
        log.info("%s is read by %s.", options.name, self)
        with self._blamed(f"cannot read {options.name}"):
            found = function(list(files), options)
            if isinstance(found, xarray.Dataset | xarray.DataArray):
                return open_xarray(found, options)
            if not isinstance(found, Recording):
                raise TypeError(f"it returned {type(found).__name__}, not a torchassim.Recording")
            opened = OpenedRecording.of(found, f"{options.name} (read by {self})", options.timed)
        if len(opened.images) == len(files):  # Their names then tell of gaps and double frames.
            opened = replace(opened, files=files, label=lambda index: files[index].name)
        return replace(opened, name=options.name, on_demand=False)

    @contextmanager
    def _blamed(self, failure: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Another package's code may raise anything.
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(f"T{str(self)[1:]} {failure}. {cause}") from error


def installed_plugins() -> list[Plugin]:
    entries = entry_points(group="torchassim.readers")
    return [Plugin(entry) for entry in sorted(entries, key=lambda entry: (entry.name, entry.value))]
