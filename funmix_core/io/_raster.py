"""GeoTIFF pixels and georeferencing, through rasterio."""

import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._extras import require
from ._lazy import BLOCK_BYTES, LazyArray

_WARNING_FILTERS = threading.Lock()  # catch_warnings is not thread-safe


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


def _spans(span: slice, step: int) -> list[tuple[int, int]]:
    """Cut a span at the multiples of `step`."""
    starts = range(span.start - span.start % step, span.stop, step)
    return [(max(start, span.start), min(start + step, span.stop)) for start in starts]
