"""Small files for the tests, written without the code under test."""

import h5py
import numpy as np
import rasterio
from rasterio.transform import Affine

TRANSFORM = Affine(30, 0, 500_000, 0, -30, 4_000_000)


def cube(shape=(20, 37, 6)):
    return np.random.default_rng(0).integers(100, 6000, shape).astype(np.int16)


def write_header(path, shape, extra="", encoding="utf-8"):
    rows, cols, bands = shape
    text = f"ENVI\nlines = {rows}\nsamples = {cols}\nbands = {bands}\ndata type = 2\n{extra}\n"
    path.write_text(text, encoding=encoding)


def write_envi(path, values, interleave="bsq", order=0, extra="", encoding="utf-8"):
    axes = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
    path.write_bytes(b"abc" + values.transpose(axes).astype("<>"[order] + "i2").tobytes())
    extra = f"Header Offset = 3\ninterleave = {interleave}\nbyte order = {order}\n{extra}"
    write_header(path.with_suffix(".hdr"), values.shape, extra, encoding)
    return path


def write_tiff(path, values, mask=None, **options):
    rows, cols, count = values.shape
    with rasterio.open(
        path, "w", "GTiff", cols, rows, count, "EPSG:32633", TRANSFORM, values.dtype, **options
    ) as file:
        file.write(np.moveaxis(values, -1, 0))
        if mask is not None:
            file.write_mask(mask)
    return path


def write_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            file[name] = np.atleast_2d(value).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path
