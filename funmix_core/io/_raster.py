"""GeoTIFF pixels and georeferencing, through rasterio."""

import re
import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._extras import require
from ._files import parsing
from ._lazy import BLOCK_BYTES, LazyArray

_WARNING_FILTERS = threading.Lock()  # catch_warnings is not thread-safe
_DESCRIBED = re.compile(r"(\d+(?:\.\d+)?)\s*(nanomet|micromet|nm\b|[uµμ]m\b)", re.IGNORECASE)


def open_raster(path: Path, driver: str) -> Any:
    """Open a dataset, with no warning if it lacks georeferencing."""
    rasterio = require("rasterio", "io")
    with _WARNING_FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return rasterio.open(path, driver=driver)


def georeferencing(dataset: Any) -> tuple[Any, Any]:
    """Return the CRS and the transform, each None if absent."""
    absent = dataset.transform.is_identity and not dataset.crs
    return dataset.crs or None, None if absent else dataset.transform


class Raster(LazyArray):
    """The pixels of a dataset that GDAL reads. Those under a mask band become NaN."""

    def __init__(self, path: Path, dataset: Any) -> None:
        self.path, self.driver = path.resolve(), dataset.driver
        self.shape = (dataset.height, dataset.width, dataset.count)
        self.tile = dataset.block_shapes[0]
        self.masked = any(flag.name == "per_dataset" for flag in dataset.mask_flag_enums[0])
        stored = np.dtype(dataset.dtypes[0])
        self.dtype = np.result_type(stored, np.float32) if self.masked else stored

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Read a few tiles at a time; closing the dataset empties GDAL's block cache of them."""
        rows, cols = window
        out = np.empty((rows.stop - rows.start, cols.stop - cols.start, self.shape[2]), self.dtype)
        height, width = self.tile
        tiles = max(1, BLOCK_BYTES // (height * width * self.shape[2] * self.dtype.itemsize))
        across = min(tiles, out.shape[1] // width + 1)
        for top, bottom in _spans(rows, height * (tiles // across)):
            for left, right in _spans(cols, width * across):
                part = out[
                    top - rows.start : bottom - rows.start, left - cols.start : right - cols.start
                ]
                self._fill(part, ((top, bottom), (left, right)))
        return out

    def _fill(self, part: NDArray[Any], window: Any) -> None:
        try:
            with open_raster(self.path, self.driver) as dataset:
                part[...] = np.moveaxis(dataset.read(window=window), 0, -1)
                if self.masked:
                    part[dataset.read_masks(1, window=window) == 0] = np.nan
        except OSError as error:
            raise OSError(
                f"{self.path}: rows {window[0][0]} to {window[0][1]} cannot be read; "
                "the file is truncated or damaged, so copy it again"
            ) from error


def read_tiff(path: Path) -> tuple[Raster, dict[str, Any], tuple[Any, Any]]:
    """Return a TIFF's pixels, its metadata under ENVI's field names, and its georeferencing."""
    with parsing("a TIFF"), open_raster(path, "GTiff") as dataset:
        data, fields, place = Raster(path, dataset), _fields(dataset), georeferencing(dataset)
    data[-1, -1]  # a truncated file fails now, not in the middle of a run
    return data, fields, place


def _spans(span: slice, step: int) -> list[tuple[int, int]]:
    """Cut a span at the multiples of `step`."""
    starts = range(span.start - span.start % step, span.stop, step)
    return [(max(start, span.start), min(start + step, span.stop)) for start in starts]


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
