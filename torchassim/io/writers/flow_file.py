"""From flow.nc back to a `Flow`."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray

from torchassim.errors import InputError, require
from torchassim.flow import FORMAT_VERSION, Flow, from_stored
from torchassim.io.readers.decoding import explained_failure
from torchassim.io.readers.netcdf import open_netcdf
from torchassim.io.writers.netcdf import UNFINISHED
from torchassim.io.writers.tables import read_tables

log = logging.getLogger(__name__)

_NAME = "flow.nc"
_NEEDED = ("u", "v", "vorticity", "divergence", "flag")


def open(path: str | os.PathLike[str]) -> Flow:
    """Read a stored result into memory, as `assimilate` would have returned it.

    Args:
        path: A result folder or its flow.nc. Tables of vortices beside that are read too.

    Raises:
        InputError: If that is no result of torchassim, is damaged, or is of a later format.
    """
    require(isinstance(path, str | os.PathLike), "path", path, "a result folder or its flow.nc")
    file = Path(path).expanduser()
    file = file / _NAME if file.is_dir() else file
    with _stored(file) as data:
        settings = tuple(json.loads(data.attrs.get("chosen_settings", "[]")))
        flow = replace(from_stored(data), settings=settings)
    with explained_failure(file.parent, "a result with tables of vortices"):
        tables: dict[str, Any] = read_tables(file.parent) if file.name == _NAME else {}
    return replace(flow, **tables)


def stored_records(file: Path) -> Iterator[Flow]:
    """Yield the records of a flow.nc one by one, with only one in memory."""
    with _stored(file) as data:
        time = data["flag"].dims[0]
        for index in range(data.sizes[time]):
            yield from_stored(data.isel({time: slice(index, index + 1)}))


@contextmanager
def _stored(file: Path) -> Iterator[xarray.Dataset]:
    if not file.exists():
        unfinished = file.with_name(f"{file.name}.partial").exists()
        cure = "Give a result folder or its flow.nc."
        if unfinished:
            cure = f"Its run has not finished: see {file.name}.partial, or go on with resume=true."
        raise InputError(f"{file} does not exist. {cure}")
    with open_netcdf(file) as raw, explained_failure(file, "NetCDF"):
        if raw.attrs.get("source") != "torchassim" or "format_version" not in raw.attrs:
            raise InputError(
                f"{file} is no result of torchassim. Images go to torchassim.read, "
                "and xarray opens any NetCDF file."
            )
        if raw.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{file} has format {raw.attrs['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Update torchassim."
            )
        if lacking := [name for name in _NEEDED if name not in raw]:
            raise InputError(f"{file} holds no {', '.join(lacking)}. Open it with xarray.")
        if UNFINISHED in raw.attrs:
            log.warning("%s is of a run that has not finished, and lacks later records.", file)
        yield xarray.decode_cf(raw, decode_times=False, decode_timedelta=False)
