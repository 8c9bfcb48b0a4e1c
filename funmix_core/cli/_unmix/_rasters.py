"""The GeoTIFFs, written a block at a time and read back."""

import os
import sys
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from funmix_core.cli._common import require
from funmix_core.cli._unmix._folder import writing
from funmix_core.cli._unmix._stream import Tile
from funmix_core.io import Image

_CACHE_BYTES = 64 * 2**20  # GDAL would otherwise hold up to a twentieth of the machine's memory
_TILE = 256


class MapFile(NamedTuple):
    """A file to write. With `colours` its one band holds classes from 1, and 0 for no data."""

    file: str
    values: Callable[[dict[str, np.ndarray]], np.ndarray]  # from the maps of a block
    bands: Sequence[str]
    unit: str = ""
    classes: Sequence[str] = ()
    colours: Sequence[tuple[int, ...]] = ()


def write_rasters(
    stage: Path, folder: Path, image: Image, rasters: Sequence[MapFile], blocks: Iterable[Tile]
) -> None:
    """Write the rasters in `stage`. A list of pixels is one column."""
    rasterio = require("rasterio", "io")
    paths = [stage / raster.file for raster in rasters]
    files: list[Any] = []
    written = []
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        try:
            for block in blocks:
                top, left = (*block.corner, 0)[:2]
                height, width = (*block.level.shape, 1)[:2]
                window = (top, top + height), (left, left + width)
                with _gdal(folder):
                    for k, raster in enumerate(rasters):
                        if k == len(files):
                            files.append(_create(paths[k], image, raster, width))
                        bands = np.moveaxis(
                            raster.values(block.maps).reshape(height, width, -1), -1, 0
                        )
                        bands = np.ascontiguousarray(bands, files[k].dtypes[0])
                        files[k].write(bands, window=window)
                        written.append((k, window, _checksum(bands)))
        finally:
            with suppress(OSError), _gdal(folder), ExitStack() as stack:
                for file in files:
                    stack.callback(file.close)
        # GDAL does most of its writing on closing, and a failure then raises nothing.
        with _gdal(folder), ExitStack() as stack:
            files = [stack.enter_context(_open(path)) for path in paths]
            if any(_checksum(files[k].read(window=w)) != total for k, w, total in written):
                raise OSError("a raster is incomplete")


def _open(path: Path, mode: str = "r", **profile: Any) -> Any:
    rasterio = require("rasterio", "io")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return rasterio.open(path, mode, driver="GTiff", **profile)


def _create(path: Path, image: Image, raster: MapFile, block_width: int) -> Any:
    rows, cols = (*image.data.shape[:-1], 1)[:2]
    tiled = block_width < cols and min(rows, cols) >= _TILE
    file = _open(
        path,
        "w",
        height=rows,
        width=cols,
        count=len(raster.bands),
        dtype=np.min_scalar_type(len(raster.colours)) if raster.colours else "float32",
        nodata=0 if raster.colours else np.nan,
        **image.georeference(),
        interleave="band",
        bigtiff="if_safer",
        **({"tiled": True, "blockxsize": _TILE, "blockysize": _TILE} if tiled else {}),
    )
    file.descriptions = raster.bands
    if raster.unit:
        file.units = [raster.unit]
    if raster.colours:
        file.write_colormap(1, {0: (0, 0, 0, 0), **dict(enumerate(raster.colours, 1))})
        file.update_tags(1, **{f"CLASS_{k}": name for k, name in enumerate(raster.classes, 1)})
    return file


def write_class_names(path: Path, classes: Sequence[str]) -> None:
    """Write the sidecar from which GDAL takes the names of classes, since a GeoTIFF has none."""
    root = ElementTree.Element("PAMDataset")
    names = ElementTree.SubElement(
        ElementTree.SubElement(root, "PAMRasterBand", band="1"), "CategoryNames"
    )
    for name in ("no data", *classes):
        ElementTree.SubElement(names, "Category").text = name
    ElementTree.ElementTree(root).write(path, "utf-8")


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
