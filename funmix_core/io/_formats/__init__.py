"""One module for each format, and the list of them.

A format has ``can_open(path, start)``, where `start` is the file's first bytes or empty for a
folder, and one or both of ``open_image(path, request)`` and ``open_library(path, request)``. Its
``KEYWORDS``, if any, are those of `_OPTIONAL` that it heeds.
"""

from pathlib import Path
from typing import Any

from .._files import Request, WrongKindError, kind_of
from .._records import spelled
from . import (
    _asd,
    _enmap,
    _envi,
    _gdal,
    _hdf5,
    _header,
    _landsat,
    _matlab,
    _numpy,
    _profiles,
    _roi,
    _sed,
    _sentinel2,
    _sig,
    _text,
    _usgs,
    _xlsx,
)

# The first that can open a path does.
FORMATS = (
    _matlab,
    _numpy,
    _hdf5,
    _sentinel2,
    _landsat,
    _enmap,
    _xlsx,
    _asd,
    _sed,
    _sig,
    _roi,
    _profiles,
    _envi,
    _gdal,
    _usgs,
)
_LAST_RESORT = {"image": _gdal, "library": _text}
_OPTIONAL = ("variable", "band_axis", "pixel_order")


def format_of(path: Path) -> Any:
    """Return the format that can open a file or a folder, if any. A header stands for its data."""
    path, start = _header.data_of(path), b""
    if not path.is_dir():
        if not path.is_file():
            raise ValueError("it is not a regular file; give the path of a file")
        with path.open("rb") as file:
            start = file.read(512)
        if not start:
            raise ValueError(f"{path.name} is empty; copy or download it again")
    found = next((f for f in FORMATS if f.can_open(path, start)), None)
    if found is None and (kind := kind_of(start)) in ("zip", "tar", "gzip"):
        raise ValueError(f"{path.name} is a {kind} archive; unpack it, and give what it holds")
    return found


def open_as(side: str, path: Path, request: Request) -> Any:
    """Return the `Image` or the `Spectra` at a path, for the side "image" or "library"."""
    found = format_of(path) or _LAST_RESORT[side]
    if found is _profiles and side == "image":  # a GeoPackage may hold a raster
        found = _gdal
    if not hasattr(found, f"open_{side}"):
        raise _header.wrong_side(side)
    if path.suffix.lower() == ".hdr" and found not in (_envi, _gdal, _enmap):
        raise WrongKindError(
            f"{_header.data_of(path).name} beside it is not raw ENVI data; give that file itself"
        )
    for name in _OPTIONAL:
        if getattr(request, name) is not None and name not in getattr(found, "KEYWORDS", ()):
            option = spelled(name, side if name == "variable" else "")
            raise ValueError(f"{option} has no meaning for a file of this format; leave it out")
    return getattr(found, f"open_{side}")(path, request)
