"""One module for each format, and the list of them.

A format has ``can_open(path, start)``, where `start` is the file's first bytes, and one or both of
``open_image(path, request)`` and ``open_library(path, request)``. Its ``KEYWORDS``, if any, are
those of `_OPTIONAL` that it heeds.
"""

from pathlib import Path
from typing import Any

from .._files import Request
from . import _envi, _geotiff, _matlab, _numpy, _text, _usgs

FORMATS = (_matlab, _numpy, _geotiff, _envi, _usgs, _text)  # the first that can open a path does
_OPTIONAL = ("variable", "band_axis", "pixel_order")
_REFUSALS = {
    "image": "it is not an ENVI, GeoTIFF, MATLAB or NumPy image; "
    "if it is raw ENVI data, put its .hdr beside it",
    "library": "it is an image, not a spectral library; give it as the image",
}


def open_as(side: str, path: Path, request: Request) -> Any:
    """Return the `Image` or the `Spectra` of a file, for the side "image" or "library"."""
    data = _envi.data_of(path)
    if not data.is_file():
        raise ValueError("it is not a regular file; give the path of a file")
    with data.open("rb") as file:
        start = file.read(512)
    if not start:
        raise ValueError("the file is empty; copy or download it again")
    found = next(f for f in FORMATS if f.can_open(data, start))
    for name in _OPTIONAL:
        if getattr(request, name) is not None and name not in getattr(found, "KEYWORDS", ()):
            raise ValueError(f"{name} is for MATLAB and NumPy files; leave it out")
    if not hasattr(found, f"open_{side}"):
        raise ValueError(_REFUSALS[side])
    return getattr(found, f"open_{side}")(path if found in (_envi, _geotiff) else data, request)
