"""GeoTIFF, JPEG 2000, VRT and whatever else GDAL reads from files, with an ENVI header or none."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._base._checks import listing
from ..._base._extras import require
from ..._call._labels._band_names import band_key
from .._arrays._raster import Place, Raster, open_raster, place_of
from .._arrays._views import Stack
from .._files import (
    MAX_IMAGE_BYTES,
    MAX_LOADED_BYTES,
    RefusalError,
    Request,
    WrongKindError,
    check_depth,
    check_size,
    kind_of,
    parsing,
    read_xml,
)
from .._metadata._fields import Fields, check_bands, image_of, merged
from .._records import Decision, Image, advice, decision, spelled
from . import _header
from ._tags import fields_in, stack_axes

KEYWORDS = ("variable", "band_axis")

_DRIVERS = {
    "TIFF": "GTiff",
    "JPEG 2000": "JP2OpenJPEG",
    "VRT": "VRT",
    "NetCDF": "netCDF",
    "ERDAS Imagine": "HFA",
    "PNG": "PNG",
    "JPEG": "JPEG",
}
# Those that fetch from servers or follow catalogues, and those that take any file for theirs.
_SHUNNED = "DAAS EEDA EEDAI GTI HTTP KMLSUPEROVERLAY NGW OGCAPI PLMOSAIC STACIT STACTA WCS WMS WMTS"
_SHUNNED += " DERIVED ENVI MEM MRF PDF PostGISRaster XYZ"
_MOST_PAGES = 2000
_TIME = re.compile(r"(NETCDF_)?DIM_(t|time)(_|$)")  # tags that say at which time a layer lies


def can_open(path: Path, start: bytes) -> bool:
    """Go by the signature. An image that no format claims is tried here too."""
    return kind_of(start) in _DRIVERS


def open_image(given: Path, request: Request) -> Image:
    """Open the pixels; what a header says counts for more than the tags."""
    path, header = _header.data_of(given).absolute(), _header.header_of(given)
    notes = list[Decision]()
    data, fields, place = _open(path, request, notes)
    if header and not _header.is_esri(header):
        stated = _header.read(header)
        if _header.shape_of(stated) == data.shape:
            fields = merged(data.shape[2], fields, stated)
            place = place or _header.with_gdal(stated)[1]
        elif header == given:
            raise ValueError(f"it does not describe {path.name}, whose shape is {data.shape}")
    image = image_of(data, fields, place, request)
    return replace(image, decisions=(*notes, *image.decisions))


def _open(path: Path, request: Request, notes: list[Decision]) -> tuple[Any, Fields, Place]:
    kind, driver = _driver(path)
    with parsing(kind), open_raster(path, driver) as dataset:
        names = _subdatasets(dataset, path)
        check_size((dataset.height, dataset.width, dataset.count), 1, MAX_IMAGE_BYTES, "the image")
        # The subdatasets of a TIFF are its pages, and it opens as the first of them.
        paged = driver == "GTiff" and dataset.count == 1
        axes = stack_axes(dataset.tags().get("TIFFTAG_IMAGEDESCRIPTION", "")) if paged else {}
        if len(axes) > 1 and request.variable is None:
            raise RefusalError(
                f"it is a hyperstack of {' by '.join(f'{n} {name}' for name, n in axes.items())}; "
                "save one plane with all of its bands as a TIFF, as ImageJ's Duplicate does"
            )
        if len(names) > 1 and request.variable is None and (paged or all(map(band_key, names))):
            return _pages(list(names.values()), driver, request, notes)
        if request.band_axis is not None:
            raise RefusalError(f"{spelled('band_axis')} has no meaning for it; leave it out")
        if dataset.count and request.variable is None:
            if names:
                message = f"The image is the first of the file's {len(names)} pages or parts."
                notes.append(decision("image variable", message, "variable"))
            return _contents(path, dataset, notes)
        chosen = request.variable or (next(iter(names)) if len(names) == 1 else "")
        if chosen not in names:
            raise RefusalError(
                f"it holds the images {listing(names, 20)}; {advice('variable', 'image')} with one"
                if names
                else f"it has no parts to choose from; leave {spelled('variable', 'image')} out"
            )
        with open_raster(names[chosen], driver) as part:
            return _contents(names[chosen], part, notes)


def _driver(path: Path) -> tuple[str, str]:
    """Return what a file is, and the driver that reads it."""
    kind = None
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(1024)
        kind = "VRT" if b"<VRTDataset" in start else kind_of(start)
    if kind == "VRT":
        _check_sources(path, {}, 0)
    if kind in _DRIVERS:
        return f"a {kind} file", _DRIVERS[kind]
    rasterio = require("rasterio", "io")
    with rasterio.Env() as environment:
        drivers = [name for name in environment.drivers() if name not in _SHUNNED.split()]
    try:
        with open_raster(path, drivers) as dataset:
            return f"a {dataset.driver} file", dataset.driver
    except (OSError, ValueError, rasterio.errors.RasterioError) as error:
        cause = "it is not an ENVI, GeoTIFF, HDF5, MATLAB or NumPy image, nor one that GDAL reads"
        fix = "if it is raw ENVI data, put its .hdr beside it"
        if path.is_dir():
            cause = "the folder is no Sentinel-2 L2A, Landsat Level-2, EnMAP or DESIS product"
            fix = "give the image's file"
        elif kind or _header.header_of(path):
            fix = f"convert this {kind or 'other'} file to GeoTIFF, or give the scene's own file"
        raise WrongKindError(f"{cause}; {fix}") from error


def _check_sources(vrt: Path, checked: dict[Path, None], depth: int) -> None:
    """See that a VRT draws only on files that are here. GDAL reads a lost one as zeros."""
    check_depth(depth, "the chain of VRT files")
    for node in read_xml(vrt).iter():
        if node.tag in ("sourcefilename", "sourcedataset"):
            name = (node.text or "").strip()
            inner = re.fullmatch(r'\w{2,}:(?:\d+:)?"?([^":]+)"?(:[\w/ :]*)?', name)
            relative = "1" in (v for k, v in node.attrib.items() if k.lower() == "relativetovrt")
            source = (vrt.parent if relative else Path()) / (inner[1] if inner else name)
            if "://" in name or not source.is_file():
                raise ValueError(f"its source {name} is no file here; put it in place")
            if source.resolve() not in checked:
                with source.open("rb") as file:
                    if b"<VRTDataset" in file.read(1024):
                        _check_sources(source, checked, depth + 1)
                checked[source.resolve()] = None


def _subdatasets(dataset: Any, path: Path) -> dict[str, str]:
    """Give each subdataset the short name that is left without the driver and the path."""
    tags = dataset.tags(ns="SUBDATASETS")
    names = [tags[f"SUBDATASET_{k + 1}_NAME"] for k in range(len(tags) // 2)]
    return {name.replace(str(path), "").partition(":")[2].strip(':"/'): name for name in names}


def _contents(path: Path | str, dataset: Any, notes: list[Decision]) -> tuple[Any, Fields, Place]:
    check_bands(dataset.count)
    if dataset.driver == "netCDF" and dataset.transform.is_identity:
        # Without a map, GDAL guesses which axis is which, and which way is up.
        raise RefusalError("it is NetCDF-3 with no map; save it as NetCDF-4 (nccopy -k nc4)")
    ends = [dataset.tags(band) for band in (1, dataset.count)]
    if dataset.driver in ("netCDF", "Zarr") and any(
        _TIME.match(key) and ends[1].get(key) != value for key, value in ends[0].items()
    ):
        raise RefusalError("its layers are dates; save it as NetCDF-4 (nccopy -k nc4)")
    data = Raster(path, dataset)
    check_size((*data.tile, data.shape[2]), data.dtype.itemsize, 4 * MAX_LOADED_BYTES, "one tile")
    try:
        data[-1, -1]  # a truncated file fails now, not in the middle of a run
    except OSError as error:
        raise RefusalError(
            "its last rows cannot be read: it is truncated; copy it again"
        ) from error
    if data.alpha:
        message = f"Band {data.alpha} is an alpha band, and where it is 0 the image has no data."
        notes.append(decision("alpha band", message, "nodata"))
    return data, fields_in(dataset, data.indexes or ()), place_of(dataset)


def _pages(
    names: list[str], driver: str, request: Request, notes: list[Decision]
) -> tuple[Any, Fields, Place]:
    """Stack the pages of a TIFF, or other subdatasets, that have one band each."""
    if len(names) > _MOST_PAGES:
        raise RefusalError(f"its pages are past the limit of {_MOST_PAGES:,}; save it as one page")
    pages = []
    for name in names:
        with open_raster(name, driver) as page:
            pages.append(_contents(name, page, notes))
    if len({page[0].shape for page in pages}) > 1:
        raise RefusalError(f"its pages differ in size; {advice('variable', 'image')} with a number")
    data: Any = Stack([page[0] for page in pages])
    shape, axis = (len(pages), *data.shape[:2]), request.band_axis or 0
    if not -3 <= axis < 3:
        raise RefusalError(f"{spelled('band_axis')} must be an axis of shape {shape}")
    message = f"The file's pages make an array {shape}, whose axis {axis % 3} holds the bands."
    notes.append(decision("image band axis", message, "band_axis"))
    if axis % 3:
        check_size(shape, data.dtype.itemsize, MAX_LOADED_BYTES, "the pages")
        return np.moveaxis(np.moveaxis(data[...], 2, 0), axis, 2), {}, {}
    fields = dict(pages[0][1])
    for key in ("wavelength", "fwhm", "band names", "data gain values", "data offset values"):
        if all(np.size(page[1].get(key, ())) == 1 for page in pages):
            fields[key] = [np.ravel(page[1][key])[0] for page in pages]
    return data, fields, pages[0][2]
