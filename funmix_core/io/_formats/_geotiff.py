"""GeoTIFF, with an ENVI header beside it or none."""

import re
from pathlib import Path
from typing import Any

from .._fields import image_of
from .._files import Request, parsing
from .._raster import Raster, georeferencing, open_raster
from .._records import Image
from . import _envi

_DESCRIBED = re.compile(r"(\d+(?:\.\d+)?)\s*(nanomet|micromet|nm\b|[uµμ]m\b)", re.IGNORECASE)


def can_open(path: Path, start: bytes) -> bool:
    """Go by the signature."""
    return start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def open_image(given: Path, request: Request) -> Image:
    """Open the pixels; what a header says counts for more than the tags."""
    path, fields = _envi.data_of(given), _envi.fields_of(given)
    with parsing("a TIFF"), open_raster(path, "GTiff") as dataset:
        data, tags, place = Raster(path, dataset), _fields(dataset), georeferencing(dataset)
    data[-1, -1]  # a truncated file fails now, not in the middle of a run
    if fields and _envi.shape_of(fields) != data.shape:
        if given != path:
            raise ValueError(f"it does not describe {path.name}, whose shape is {data.shape}")
        fields = {}
    if "wavelength" in fields:
        tags = {k: v for k, v in tags.items() if k not in ("fwhm", "wavelength units")}
    fields = tags | fields
    return image_of(data, fields, *(_envi.place_of(fields) if place[1] is None else place))


def _plain(tags: dict[str, str]) -> dict[str, str]:
    return {key.lower().replace("_", " "): value for key, value in tags.items()}


def _fields(dataset: Any) -> dict[str, Any]:
    """Gather band metadata from the places where programs put it; later ones win."""
    fields: dict[str, Any] = {}
    described = [_DESCRIBED.search(text or "") for text in dataset.descriptions]
    if all(described):
        fields["wavelength"] = [found[1] for found in described if found]
        fields["wavelength units"] = next(found[2] for found in described if found)
    imagery = [_plain(dataset.tags(band, ns="IMAGERY")) for band in dataset.indexes]
    if all("central wavelength um" in tags for tags in imagery):
        fields["wavelength"] = [tags["central wavelength um"] for tags in imagery]
        fields["wavelength units"] = "um"
        if all("fwhm um" in tags for tags in imagery):
            fields["fwhm"] = [tags["fwhm um"] for tags in imagery]
    for domain in (None, "ENVI"):
        found: dict[str, Any] = _plain(dataset.tags(ns=domain))
        bands = [_plain(dataset.tags(band, ns=domain)) for band in dataset.indexes]
        for key in ("wavelength", "fwhm", "bbl", "wavelength units"):
            if all(key in tags for tags in bands):
                found[key] = bands[0][key] if "units" in key else [tags[key] for tags in bands]
        if "wavelength" in found:  # widths and units from elsewhere would not go with these
            fields.pop("fwhm", None)
            fields.pop("wavelength units", None)
        fields |= found
    if dataset.nodata is not None:
        fields["data ignore value"] = dataset.nodata
    if set(dataset.scales) != {1} or any(dataset.offsets):
        fields.pop("reflectance scale factor", None)
        fields["data gain values"] = list(dataset.scales)
        fields["data offset values"] = list(dataset.offsets)
    return fields
