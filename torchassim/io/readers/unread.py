"""Formats that are known but not read, and what to export them as."""

import gzip
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from torchassim.errors import InputError

_START = 512
"""The bytes that are looked at. A bulletin's heading may come before a GRIB or BUFR message."""
_FILES_TRIED = 20
_HEADING = rb"(?:[\x01\r\n -~]{0,100}\n)?"


@dataclass(frozen=True)
class _Format:
    name: str
    suffixes: str
    magic: bytes | None
    """A regular expression for the start of a file."""
    cure: str


_TO_TIFF = "Export the frames as TIFF, at their full depth, from {}.".format
_GRIB = "Convert it to NetCDF, as with `cdo -f nc copy IN OUT.nc` or ecCodes' grib_to_netcdf."
_POLAR = "Put the sweeps on a map grid, as with Py-ART or wradlib, and save that as NetCDF."
_FORMATS = (
    _Format("GRIB 1", ".grib1 .grb1", _HEADING + rb"GRIB...\x01", _GRIB),
    _Format("GRIB 2", ".grib2 .grb2 .gb2", _HEADING + rb"GRIB...\x02", _GRIB),
    _Format("GRIB", ".grib .grb", rb"GRIB", _GRIB),
    _Format(
        "BUFR",
        ".bufr .buf .bfr",
        _HEADING + rb"BUFR...[\x02-\x04]",
        "Ask for the product as ODIM HDF5, or convert it to NetCDF.",
    ),
    _Format("NEXRAD Level II", ".ar2v", rb"AR2V\d{4}|ARCHIVE2", _POLAR),
    _Format("Rainbow radar data", ".vol .azi", rb"<volume version=", _POLAR),
    _Format("Universal Format radar data", ".uf", None, _POLAR),
    _Format(
        "HDF4",
        ".hdf4 .h4",
        rb"\x0e\x03\x13\x01",
        "Convert it to NetCDF, as with `gdal_translate -of netCDF`.",
    ),
    _Format("a Norpix sequence", ".seq", rb"\xed\xfe\0\0", _TO_TIFF("StreamPix")),
    _Format(
        "PCO camera data",
        ".b16 .pcoraw .rec",
        rb"PCO-",
        _TO_TIFF("pco.camware") + " Double-shutter images then need pairs=stacked.",
    ),
    _Format("Hamamatsu DCIMG", ".dcimg", rb"DCIMG", _TO_TIFF("HCImage")),
    _Format("Andor SIF", ".sif .sifx", rb"Andor Technology", _TO_TIFF("Solis")),
    _Format("Princeton Instruments SPE", ".spe", None, _TO_TIFF("LightField")),
    _Format("FLIR thermal data", ".csq .fff .ats", rb"FFF\0", _TO_TIFF("FLIR's software")),
    _Format("a microscope's own format", ".nd2 .czi .lif", rb"ZISRAWFILE", _TO_TIFF("Fiji")),
    _Format(
        "a camera's raw or HEIF photograph",
        ".cr2 .cr3 .nef .arw .dng .raf .rw2 .orf .heic .heif",
        None,
        _TO_TIFF("a raw converter such as darktable"),
    ),
    _Format("an archive", ".zip .tar .tgz .7z .rar .bz2 .xz", None, "Unpack it first."),
)


def refuse_by_content(file: Path, key: str) -> None:
    """Refuse a file that starts as one of these formats does, whatever its suffix."""
    start = _start_of(file)
    for known in _FORMATS:
        if known.magic and re.match(known.magic, start, re.DOTALL):
            raise _refusal(known, file, key)


def refuse_known(files: Iterable[Path], key: str) -> None:
    """Refuse the first of some files that is of one of these formats, by content or by suffix."""
    files = [file for file in files if file.is_file() and not file.name.startswith(".")]
    for file in files[:_FILES_TRIED]:
        refuse_by_content(file, key)
    suffixes = {Path(file.name.lower().removesuffix(".gz")).suffix: file for file in files[::-1]}
    for known in _FORMATS:
        for suffix in filter(suffixes.get, known.suffixes.split()):
            raise _refusal(known, suffixes[suffix], key)


def _refusal(known: _Format, file: Path, key: str) -> InputError:
    return InputError(
        f"{key}: {file} is {known.name}, which torchassim does not read. {known.cure}"
    )


def _start_of(file: Path) -> bytes:
    try:
        with gzip.open(file) if file.suffix.lower() == ".gz" else file.open("rb") as opened:
            return opened.read(_START)
    except (OSError, EOFError, zlib.error):  # Its reader, if it has one, says what is wrong.
        return b""
