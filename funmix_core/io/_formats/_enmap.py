"""EnMAP and DESIS as delivered: a raster, with its bands described in an XML file beside it."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._base._checks import listing
from .._arrays._raster import open_band
from .._arrays._views import Flags
from .._files import Request, kind_of, named_like, read_xml
from .._metadata._fields import band_fields, calibration, numbers
from .._metadata._level import with_level
from .._records import Image, decision
from . import _envi, _gdal, _header
from ._masks import Mask, with_masks

_IMAGE = r"SPECTRAL_IMAGE(_COG)?\.(tiff?|geotiff|jp2|bsq|bil|bip)"
_METADATA = r"METADATA\.XML"
_TAGS = {
    "wavelength": ("wavelengthcenterofband",),
    "fwhm": ("fwhmofband", "wavelengthwidthofband"),
    "data gain values": ("gainofband",),
    "data offset values": ("offsetofband",),
}
_ANY = range(1, 4)
# The end of each mask's name, whether it is of clouds and their shadows, and what it flags.
_MASKS: dict[str, tuple[bool, dict[str, Any]]] = {
    "_CLOUD": (True, {"values": _ANY}),
    "_CLOUDSHADOW": (True, {"values": _ANY}),
    "_CIRRUS": (True, {"values": _ANY}),
    "-2": (True, {"values": _ANY, "layers": (0, 5, 6)}),
    "_TESTFLAGS": (False, {"bits": 0b110000}),  # saturation in either detector
}


def can_open(path: Path, start: bytes) -> bool:
    """Take the image, the XML or their folder, if both files are there."""
    return any(_beside(image, _METADATA) for image in _images(path))


def open_image(path: Path, request: Request) -> Image:
    """Open the raster, and give it the XML's bands and the masks beside it."""
    raster, *others = _images(_header.data_of(path))
    if others:
        names = listing(image.name for image in (raster, *others))
        raise ValueError(f"it stands for several images, {names}; give the path of one")
    with raster.open("rb") as file:
        image = (_gdal if kind_of(file.read(16)) else _envi).open_image(raster, request)
    metadata, count = _beside(raster, _METADATA)[0], image.data.shape[-1]
    root = read_xml(metadata)
    bands = root.findall(".//bandcharacterisation/*[wavelengthcenterofband]")
    if len(bands) != count:
        raise ValueError(
            f"{metadata.name} describes {len(bands)} bands, but the image has {count}; "
            "put the scene's own XML there, or move this one away"
        )
    fields: dict[str, Any] = {"wavelength units": "nm"}
    for key, tags in _TAGS.items():
        fields[key] = [band.findtext(tag) or "" for band in bands for tag in tags]
    spreads = [node.text or "" for node in root.findall(".//bandstatistics/*/stddeviation")]
    if len(spreads) == count and numbers({"bbl": spreads}, "bbl") is not None:
        fields["bbl"] = spreads
    known = band_fields(fields, count, request, "image_wavelengths")
    known["scale"], known["offset"] = calibration(fields, count)
    note = decision("product", f"The bands come from {metadata.name}.", "image_wavelengths")
    known |= {"decisions": (*image.decisions, note)}
    image = replace(image, **{key: value for key, value in known.items() if value is not None})
    level = root.findtext(".//base/level") or root.findtext(".//processinglevel") or ""
    image = with_level(image, f"level {level}", raster.name)

    def masks() -> list[Mask]:
        return [
            Mask(f"QL_QUALITY{end}", Flags(open_band(file)[0], **flagged), clouds)
            for end, (clouds, flagged) in _MASKS.items()
            for file in _beside(raster, rf"QL_QUALITY{end}(_COG)?\.(tiff?|geotiff|jp2)")
        ]

    return with_masks(image, masks, request)


def _images(path: Path) -> list[Path]:
    if path.is_dir():
        return named_like(path, ".*" + _IMAGE)
    if re.search(_METADATA + "$", path.name, re.IGNORECASE):
        return _beside(path, _IMAGE)
    return [path] if re.search(_IMAGE + "$", path.name, re.IGNORECASE) else []


def _beside(path: Path, ending: str) -> list[Path]:
    """List the product's files that end so. All have the same prefix, which may be empty."""
    prefix = re.sub(f"({_IMAGE}|{_METADATA})$", "", path.name, flags=re.IGNORECASE)
    return named_like(path.parent, re.escape(prefix) + ending)
