"""The pixels to use, from a raster or from polygons."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from funmix_core.cli._common import decide, option, require
from funmix_core.io import Decision, Image, read_image
from funmix_core.io._files import naming, parsing


def read_mask(path: str, image: Image, invert: bool) -> tuple[np.ndarray, Decision]:
    """Return the pixels to use: those that the file marks, or with `invert` the others."""
    polygons = Path(path).suffix.lower() in (".geojson", ".json")
    marked = _from_polygons(Path(path), image) if polygons else _from_raster(path, image)
    valid = ~marked if invert else marked
    which = "inside its polygons" if polygons else "where it is not zero"
    if not valid.any():
        change = f"{'leave out' if invert else 'pass'} {option('invert_mask')}"
        raise ValueError(f"{path} leaves no pixel; check that it covers the image, or {change}")
    verb = "leaves out" if invert else "keeps"
    message = f"The mask {verb} the pixels {which}, so {valid.mean():.1%} of the scene is used."
    return valid, decide("mask", message, "invert_mask")


def _from_raster(path: str, image: Image) -> np.ndarray:
    shape = image.data.shape[:-1]
    if Path(path).suffix.lower() == ".npy":
        with naming(Path(path)), parsing("a NumPy array"):
            mask = Image(np.load(path, allow_pickle=False).astype(np.float32)[..., None])
    else:
        mask = read_image(path)
    # To the readers, an array of two axes is a list of pixels.
    values = np.asarray(mask.data[...]) if mask.data.shape[-1] == 1 or mask.data.ndim == 2 else None
    if values is None:
        raise ValueError(f"{path} has {mask.data.shape[-1]} bands; give a mask with one")
    values = values[..., 0] if values.shape[-1] == 1 else values
    marked = (values != 0) & (values == values) & (values != mask.nodata)
    placed = all(x.crs and x.transform is not None for x in (mask, image))
    if placed and (mask.crs, mask.transform, marked.shape) != (image.crs, image.transform, shape):
        moved = np.zeros(shape, np.uint8)
        require("rasterio.warp", "io").reproject(
            marked.astype(np.uint8),
            moved,
            src_transform=mask.transform,
            src_crs=mask.crs,
            dst_transform=image.transform,
            dst_crs=image.crs,
        )
        return moved > 0
    if marked.shape != shape:
        raise ValueError(
            f"{path} has {marked.shape} pixels and the image {shape}; give a mask on the image's "
            "grid, or two files that both have a map projection"
        )
    return marked


def _from_polygons(path: Path, image: Image) -> np.ndarray:
    if not image.crs or image.transform is None:
        raise ValueError(f"the image has no map projection for {path}; give a raster as the mask")
    warp, features = require("rasterio.warp", "io"), require("rasterio.features", "io")
    with naming(path), parsing("GeoJSON"):
        content: Any = json.loads(path.read_bytes())
        crs = (content.get("crs") or {}).get("properties", {}).get("name", "OGC:CRS84")
        # Anything but a plain code could make GDAL fetch a definition from elsewhere.
        code = crs.rpartition(":")[2]
        crs = "OGC:CRS84" if code == "CRS84" else f"EPSG:{int(code)}"
        items = (item.get("geometry", item) for item in content.get("features", [content]))
        shapes = [warp.transform_geom(crs, image.crs, shape) for shape in items if shape]
        return features.geometry_mask(shapes, image.data.shape[:2], image.transform, invert=True)
