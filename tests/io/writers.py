"""Small files for the tests, written without the code under test."""

import h5py
import numpy as np
import rasterio
from rasterio.transform import Affine

from funmix_core.io import Library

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


CENTRES = np.linspace(400, 2350, 40)
SPECTRA = np.array([0.28 + 0.25 * np.sin(CENTRES / 300 + k) for k in range(3)])
LIBRARY = Library(SPECTRA, ("a", "b", "c"), CENTRES)
SCENE = np.random.default_rng(0).dirichlet(np.ones(3), (12, 10)) @ SPECTRA


def braces(values):
    return "{" + ", ".join(map(str, values)) + "}"


def write_raw(folder, values, extra="", centres=CENTRES, name="s.img"):
    """Write little-endian BIP, and return its header."""
    code = {"uint8": 1, "int16": 2, "float32": 4, "float64": 5, "uint16": 12}[values.dtype.name]
    values.tofile(folder / name)
    listed = "" if centres is None else f"wavelength = {braces(centres)}"
    extra = f"data type = {code}\ninterleave = bip\nbyte order = 0\n{extra}\n{listed}"
    write_header(header := (folder / name).with_suffix(".hdr"), values.shape, extra)
    return header


def write_tagged(path, values, centres=CENTRES, tags=None, band_tags=None, **attributes):
    write_tiff(path, values)
    with rasterio.open(path, "r+") as file:
        file.update_tags(**(tags or {}))
        for band in file.indexes:
            stated = {} if centres is None else {"wavelength": centres[band - 1]}
            file.update_tags(band, **stated, **(band_tags or {}))
        for name, value in attributes.items():
            setattr(file, name, value)
    return path


def write_rows(path, *rows, separator=","):
    path.parent.mkdir(exist_ok=True)
    lines = (row if isinstance(row, str) else separator.join(map(str, row)) for row in rows)
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def write_hdf5(path, datasets, attributes=None, **options):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file.create_dataset(name, data=values, **(options if np.ndim(values) == 3 else {}))
        for name, stated in (attributes or {}).items():
            file[name].attrs.update(stated)
    return path
