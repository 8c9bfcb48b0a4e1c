"""Pixels and georeferencing, through rasterio."""

import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._extras import require
from .._files import parsing
from ._lazy import BLOCK_BYTES, LazyArray, extent, spans

Place = dict[str, Any]  # Image's fields crs, transform, gcps and rpcs, as far as they are known

_WARNING_FILTERS = threading.Lock()  # catch_warnings is not thread-safe


def open_raster(path: Path | str, driver: str | list[str] | None) -> Any:
    """Open a dataset by a driver or one of several, with no warning if it lacks georeferencing."""
    rasterio = require("rasterio", "io")
    with _WARNING_FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        if isinstance(driver, list):
            with rasterio.Env():
                return rasterio.io.DatasetReader(str(path), driver=driver)
        return rasterio.open(path, driver=driver)


def place_of(dataset: Any) -> Place:
    """Return a dataset's georeferencing."""
    points, their_crs = dataset.gcps
    place = {"rpcs": dataset.rpcs} if dataset.rpcs else {}
    if not dataset.transform.is_identity or (dataset.crs and not points):
        return place | {"crs": dataset.crs or None, "transform": dataset.transform}
    return place | ({"crs": their_crs or None, "gcps": tuple(points)} if points else {})


class Raster(LazyArray):
    """The pixels of a dataset that GDAL reads. Those under a mask or an alpha band become NaN."""

    indexes: list[int] | None = None
    alpha: int | None = None
    fills: list[float] | None = None  # each band's no-data value, where these differ

    def __init__(self, path: Path | str, dataset: Any) -> None:
        self.path = path.absolute() if isinstance(path, Path) else path  # or a subdataset's name
        self.driver, self.alpha = dataset.driver, _alpha(dataset)
        self.indexes = bands = [band for band in dataset.indexes if band != self.alpha]
        self.shape = (dataset.height, dataset.width, len(bands))
        self.tile = dataset.block_shapes[0]
        self.masked = [flag.name for flag in dataset.mask_flag_enums[0]] == ["per_dataset"]
        fills = np.array(dataset.nodatavals, float)[np.array(bands) - 1]
        self.fills = fills.tolist() if np.unique(fills).size > 1 else None
        stored = np.result_type(*set(dataset.dtypes))
        holed = self.masked or self.alpha or self.fills
        self.dtype = np.result_type(stored, np.float32) if holed else stored

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Read a few tiles at a time; closing the dataset empties GDAL's block cache of them."""
        out = np.empty((*extent(window), self.shape[2]), self.dtype)
        (height, width), (top, left) = self.tile, (span.start for span in window)
        tiles = max(1, BLOCK_BYTES // (height * width * self.shape[2] * self.dtype.itemsize))
        across = min(tiles, out.shape[1] // width + 1)
        for rows in spans(window[0], height * (tiles // across)):
            for cols in spans(window[1], width * across):
                part = out[rows.start - top : rows.stop - top, cols.start - left : cols.stop - left]
                self._fill(part, ((rows.start, rows.stop), (cols.start, cols.stop)))
        return out

    def _fill(self, part: NDArray[Any], window: Any) -> None:
        try:
            with open_raster(self.path, self.driver) as dataset:
                if len(set(dataset.dtypes)) == 1:
                    part[...] = np.moveaxis(dataset.read(self.indexes, window=window), 0, -1)
                else:
                    for k, band in enumerate(self.indexes or dataset.indexes):
                        part[..., k] = dataset.read(band, window=window)
                if self.masked:
                    part[dataset.read_masks(1, window=window) == 0] = np.nan
                if self.alpha:
                    part[dataset.read(self.alpha, window=window) == 0] = np.nan
                if self.fills:
                    part[part == np.array(self.fills, self.dtype)] = np.nan
        except OSError as error:
            raise OSError(
                f"{self.path}: rows {window[0][0]} to {window[0][1]} cannot be read; "
                "the file is truncated or damaged, so copy it again"
            ) from error


def open_band(path: Path) -> tuple[Raster, Place]:
    """Open one of the TIFF or JPEG 2000 files that make up a product."""
    with parsing(f"the raster {path.name}"), open_raster(path, ["GTiff", "JP2OpenJPEG"]) as dataset:
        data, place = Raster(path, dataset), place_of(dataset)
    data[-1, -1]  # a truncated file fails now, not in the middle of a run
    return data, place


def _alpha(dataset: Any) -> int | None:
    """Find the alpha band. GDAL gives that name to any fourth band of bytes, so look at it."""
    band = dataset.count
    if band == 1 or dataset.colorinterp[-1].name != "alpha":
        return None
    values = dataset.read(band, out_shape=(min(dataset.height, 64), min(dataset.width, 64)))
    return band if np.mean((values == 0) | (values == values.max())) > 0.8 else None
