"""The two GeoTIFFs, written a block at a time and read back."""

import os
import sys
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from funmix_core._base._extras import require
from funmix_core.cli._unmix._folder import writing
from funmix_core.cli._unmix._stream import Block
from funmix_core.io import Image
from funmix_core.io._raster import georeference, open_raster

_CACHE_BYTES = 64 * 2**20  # GDAL would otherwise hold up to a twentieth of the machine's memory
_TILE = 256


def write_rasters(
    stage: Path, folder: Path, image: Image, names: Sequence[str], blocks: Iterable[Block]
) -> None:
    """Write ``abundances.tif`` and ``rmse.tif`` in `stage`. A list of pixels is one column."""
    rasterio = require("rasterio", "io")
    paths = stage / "abundances.tif", stage / "rmse.tif"
    files: list[Any] = []
    written = []
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        try:
            for block in blocks:
                top, left = (*block.corner, 0)[:2]
                height, width = (*block.rmse.shape, 1)[:2]
                window = (top, top + height), (left, left + width)
                with _gdal(folder):
                    if not files:
                        files.append(_create(paths[0], image, names, width))
                        files.append(_create(paths[1], image, ["RMSE"], width))
                        files[1].units = ["reflectance"]
                    for k, values in enumerate((block.abundances, block.rmse)):
                        bands = np.moveaxis(values.reshape(height, width, -1), -1, 0)
                        bands = np.ascontiguousarray(bands, np.float32)
                        files[k].write(bands, window=window)
                        written.append((k, window, _checksum(bands)))
        finally:
            with suppress(OSError), _gdal(folder), ExitStack() as stack:
                for file in files:
                    stack.callback(file.close)
        # GDAL does most of its writing on closing, and a failure then raises nothing.
        with _gdal(folder), ExitStack() as stack:
            files = [stack.enter_context(open_raster(path, "GTiff")) for path in paths]
            if any(_checksum(files[k].read(window=w)) != total for k, w, total in written):
                raise OSError("a raster is incomplete")


def _create(path: Path, image: Image, names: Sequence[str], block_width: int) -> Any:
    rasterio = require("rasterio", "io")
    rows, cols = (*image.data.shape[:-1], 1)[:2]
    tiled = block_width < cols and min(rows, cols) >= _TILE
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        file = rasterio.open(
            path,
            "w",
            driver="GTiff",
            height=rows,
            width=cols,
            count=len(names),
            dtype="float32",
            nodata=np.nan,
            **georeference(image),
            interleave="band",
            bigtiff="if_safer",
            **({"tiled": True, "blockxsize": _TILE, "blockysize": _TILE} if tiled else {}),
        )
    file.descriptions = names
    return file


def _checksum(values: np.ndarray) -> int:
    """Sum the values; GDAL may store any NaN as another."""
    return zlib.crc32(np.nan_to_num(values, nan=-1).tobytes())


@contextmanager
def _gdal(folder: Path) -> Iterator[None]:
    """Report a failed write once; libtiff would print a line of its own for each strip."""
    sys.stderr.flush()
    kept = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere, writing(folder):
            os.dup2(nowhere.fileno(), 2)
            try:
                yield
            except (OSError, require("rasterio.errors", "io").RasterioError) as error:
                raise OSError("a raster could not be stored whole") from error
    finally:
        os.dup2(kept, 2)
        os.close(kept)
