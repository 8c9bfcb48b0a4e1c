"""Raw ENVI images and spectral libraries."""

import gzip
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays._lazy import BLOCK_BYTES, LazyArray, RawSource, Stored
from .._arrays._raster import Raster, open_raster
from .._files import MAX_IMAGE_BYTES, MAX_LOADED_BYTES, Request, check_size, kind_of, parsing
from .._guess._attributes import read_attributes
from .._metadata._fields import (
    Fields,
    band_fields,
    calibration,
    image_of,
    nodata_of,
    numbers,
    words,
)
from .._metadata._level import with_level
from .._metadata._spectra import Spectra, blank_fills
from .._records import Image
from . import _header
from ._header import integer, shape_of

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
# The order in which each interleave stores (rows, cols, bands).
_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def can_open(path: Path, start: bytes) -> bool:
    """Take a file that has a header beside it, unless that header is another file's."""
    header = _header.header_of(path)
    if header is None or kind_of(start) not in (None, "gzip") or _header.is_esri(header):
        return False
    if header.stem == path.name or path.suffix.lower() in _header.RAW_SUFFIXES - {".dat"}:
        return True
    others = [other for other in _header.files_beside(header) if other.name != path.name]
    text = re.fullmatch(rb"[\t\r -~]*\n[\t\r\n -~]*", start)
    return not others or (not text and path in _header.files_beside(header))


def open_image(path: Path, request: Request) -> Image:
    """Open an image, given its header or its data."""
    path, fields = _files(path)
    if _is_library(fields):
        raise _header.wrong_side("image")
    data = _open_data(path, fields)
    image = image_of(data, *_header.with_gdal(fields, Path(f"{path}.aux.xml")), request)
    scaled = " ".join(key for key in fields if "reflectance" in key)
    return with_level(image, f"{path.name} {fields.get('description', '')} {scaled}")


def open_library(path: Path, request: Request) -> Spectra:
    """Read a library, with the attributes in a CSV of the same name."""
    path, fields = _files(path)
    marked = _is_library(fields) or "spectra names" in fields or path.suffix.lower() == ".sli"
    if not marked or shape_of(fields)[2] != 1:
        raise _header.wrong_side("library")
    data = _open_data(path, fields)
    check_size(data.shape, 8, MAX_LOADED_BYTES, "the library")
    values = blank_fills(data[:, :, 0], nodata_of(fields))
    names = [name.strip() for name in words(fields.get("spectra names", []))] or None
    if names is not None and len(names) != len(values):
        raise ValueError(
            f"its header has {len(names)} names for {len(values)} spectra; "
            "correct them, and mind that a name cannot hold a comma"
        )
    found = Spectra(values, names, band_fields(fields, values.shape[1], request, "wavelengths"))
    if len(labels := words(fields.get("band names", []))) == values.shape[1]:
        found.bands["band_names"] = tuple(label.strip() for label in labels)
    scale, offset = calibration(fields, 1)
    if scale is not None:
        found.values = values + offset * scale
        found.scale = float(scale[0]) if scale[0] != 1 else None
    table = next(filter(Path.is_file, attribute_files(path)), None)
    if table and names and request.class_column != "none":
        found.columns = read_attributes(table, names, values.shape[1])
        repeating = (k for k, c in found.columns.items() if 1 < len(set(c)) < len(c))
        found.likely_classes = next(repeating, None)
    return found


def attribute_files(path: Path) -> tuple[Path, ...]:
    """Return where a library's table of attributes may lie."""
    return path.with_suffix(".csv"), path.with_suffix(".CSV"), Path(f"{path}.csv")


def _files(path: Path) -> tuple[Path, Fields]:
    return _header.data_of(path), _header.read(_header.header_of(path) or path)


def _is_library(fields: Fields) -> bool:
    return "spectral library" in " ".join(fields.get("file type", "").lower().split())


def _open_data(path: Path, fields: Fields) -> LazyArray:
    """Check a raw file against its header, and return a handle of shape (rows, cols, bands)."""
    shape, code = shape_of(fields), integer(fields, "data type", least=1)
    if code not in _TYPES:
        raise ValueError(f"data type {code} is not a type of real numbers; check the header")
    order = integer(fields, "byte order", least=0, default="0")
    offset = integer(fields, "header offset", least=0, default="0")
    interleave = fields.get("interleave", "bsq" if shape[2] == 1 else "").lower()
    if interleave not in _STORED_AXES or order > 1:
        raise ValueError(
            "the header's interleave or byte order is unknown; set bsq, bil or bip, and 0 or 1"
        )
    dtype = np.dtype("<>"[order] + _TYPES[code])
    check_size(shape, dtype.itemsize, MAX_IMAGE_BYTES, f"the declared shape {shape}")
    major, minor = (numbers(fields, f"{size} frame offsets") for size in ("major", "minor"))
    if minor is not None and minor.any():
        raise ValueError("its 'minor frame offsets' are not supported; save it without them")
    frames = 0 if major is None else shape[0] * int(np.nan_to_num(major).sum())
    needed = math.prod(shape) * dtype.itemsize + frames
    packed = _check_length(path, fields, offset, needed)
    data: LazyArray
    if packed or frames:
        with parsing("ENVI data"), open_raster(path, "ENVI") as dataset:
            data = Raster(path, dataset)
    else:
        axes = _STORED_AXES[interleave]
        source = RawSource(path.resolve(), tuple(shape[axis] for axis in axes), dtype, offset)
        data = Stored(source, tuple(axes.index(axis) for axis in range(3)))
    rows, left = np.unique(np.linspace(0, shape[0] - 1, 5).astype(int)), max(0, shape[1] // 2 - 256)
    if _is_swapped(np.concatenate([data[row, left : left + 512].ravel() for row in rows])):
        raise ValueError(
            "its values make sense only in the other byte order; "
            f"set byte order = {1 - order} in the header"
        )
    return data


def _check_length(path: Path, fields: Fields, offset: int, needed: int) -> bool:
    """Refuse data that is shorter or longer than declared. Return whether it is compressed."""
    size, tail = path.stat().st_size - offset, b"?"
    with path.open("rb") as file:
        zipped = kind_of(file.read(8)) == "gzip" and size != needed
        if zipped and (fields.get("file compression") != "1" or path.suffix.lower() == ".gz"):
            raise ValueError(
                f"{path.name} is compressed with gzip; unpack it, and see that the header has no "
                "line 'file compression = 1'"
            )
        if zipped:  # GDAL would read zeros for what is missing
            with parsing("gzip data"), gzip.open(path) as stream:
                size = -offset
                while size <= needed and (block := stream.read(BLOCK_BYTES)):
                    size += len(block)
        elif 0 < size - needed <= 4096:
            file.seek(offset + needed)
            tail = file.read()
    if size < needed:
        raise ValueError(
            f"the data file is truncated: it holds {size:,} of the {needed:,} bytes that its "
            "header declares; copy it again, or correct the header"
        )
    # Padding is blank, and is no whole number of rows, columns or bands.
    whole = any((size - needed) * length % needed == 0 for length in shape_of(fields))
    if size > needed and (whole or tail.strip(b"\0\r\n\x1a ")):
        raise ValueError(
            f"the data file holds {size:,} bytes where its header declares {needed:,}; "
            "correct the header's samples, lines, bands, data type or header offset"
        )
    return zipped


def _is_swapped(values: NDArray[Any]) -> bool:
    """Tell whether values look like measurements only once their bytes are reversed."""
    if values.dtype.kind == "f":
        bits = np.unique(values.view(f"u{values.itemsize}"))  # so that a fill counts once
        with np.errstate(invalid="ignore"):
            sizes = (np.abs(v.view(values.dtype)) for v in (bits, bits.byteswap()))
            stated, other = (np.mean((size > 1e-9) & (size < 1e9)) for size in sizes)
        return bool(bits.size >= 20 and other > 0.8 and stated < 0.6)
    distinct = np.unique(values)
    if distinct.size < 20 or values.itemsize == 1:
        return False
    # Reversed, whole numbers are strewn over their type's range, and neighbours lie far apart.
    steps = (np.abs(np.diff(v.astype(float))) for v in (values, values.byteswap()))
    stated, other = (np.median(step[step > 0]) for step in steps)
    strewn = np.ptp(distinct.astype(float)) > 0.9 * 256.0**values.itemsize
    return bool(stated > 3 * other and (strewn or values.itemsize > 2))
