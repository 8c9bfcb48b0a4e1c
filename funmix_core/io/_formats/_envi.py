"""ENVI headers and the raw files that they describe."""

import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._base._extras import require
from .._fields import Fields, band_fields, calibration, image_of, nodata_of, numbers, words
from .._files import (
    MAX_HEADER_BYTES,
    MAX_IMAGE_BYTES,
    MAX_LOADED_BYTES,
    Request,
    check_size,
    parsing,
    read_text,
)
from .._guess._attributes import read_attributes
from .._lazy import LazyArray, RawSource, Stored
from .._raster import Raster, georeferencing, open_raster
from .._records import Image, listing
from .._spectra import Spectra, blank_fills

_DATA_SUFFIXES = {"", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".envi"}
_OTHER_SUFFIXES = {".hdr", ".csv", ".txt", ".xml", ".json", ".sta", ".png", ".jpg", ".qml", ".enp"}
# The order in which each interleave stores (rows, cols, bands).
_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def can_open(path: Path, start: bytes) -> bool:
    """Take any file that has a header beside it."""
    return _header_of(path) is not None


def open_image(path: Path, request: Request) -> Image:
    """Open an image, given its header or its data."""
    fields = fields_of(path)
    if _is_library(fields):
        raise ValueError("it is a spectral library, not an image; give it as the library")
    return image_of(open_data(data_of(path), fields), fields, *place_of(fields))


def open_library(path: Path, request: Request) -> Spectra:
    """Read a library, with the attributes in a CSV of the same name."""
    path, fields = data_of(path), fields_of(path)
    marked = _is_library(fields) or "spectra names" in fields or path.suffix.lower() == ".sli"
    if not marked or shape_of(fields)[2] != 1:
        raise ValueError("it is an image, not a spectral library; give it as the image")
    data = open_data(path, fields)
    check_size(data.shape, 8, MAX_LOADED_BYTES, "the library")
    values = blank_fills(data[:, :, 0], nodata_of(fields))
    names = words(fields["spectra names"]) if "spectra names" in fields else None
    if names is not None and len(names) != len(values):
        raise ValueError(
            f"its header has {len(names)} names for {len(values)} spectra; "
            "correct them, and mind that a name cannot hold a comma"
        )
    found = Spectra(values, names, band_fields(fields, values.shape[1]))
    scale, offset = calibration(fields, 1)
    if scale is not None:
        found.values, found.scale = values + offset * scale, float(scale[0])
    tables = (path.with_suffix(".csv"), path.with_suffix(".CSV"), Path(f"{path}.csv"))
    table = next((table for table in tables if table.is_file()), None)
    if table and names and request.class_column != "none":
        found.columns = read_attributes(table, names)
        repeating = (k for k, c in found.columns.items() if 1 < len(set(c)) < len(c))
        found.likely_classes = next(repeating, None)
    return found


def fields_of(path: Path) -> Fields:
    """Read `path` if it is a header, and else the header beside it, if there is one."""
    header = path if path.suffix.lower() == ".hdr" else _header_of(path)
    return _read_header(header) if header else {}


def _header_of(path: Path) -> Path | None:
    names = (stem + suffix for stem in (path.name, path.stem) for suffix in (".hdr", ".HDR"))
    found = next(filter(Path.is_file, map(path.with_name, names)), None)
    return None if path.suffix.lower() in _OTHER_SUFFIXES else found


def data_of(header: Path) -> Path:
    """Find the data file beside a header. Any other path is returned as it is."""
    if header.suffix.lower() != ".hdr":
        return header
    if header.with_suffix("").is_file():
        return header.with_suffix("")
    found = sorted(p for p in header.parent.iterdir() if p.stem == header.stem and p.is_file())
    found = [p for p in found if p.suffix.lower() not in _OTHER_SUFFIXES]
    found = [p for p in found if p.suffix.lower() in _DATA_SUFFIXES] or found
    if not found:
        raise FileNotFoundError(f"{header}: its data file is missing; put it beside the header")
    if len(found) > 1:
        names = listing(p.name for p in found)
        raise ValueError(f"the header could belong to any of {names}; give the data file's path")
    return found[0]


def _read_header(path: Path) -> Fields:
    """Parse a header in any encoding into lower-case fields."""
    text = read_text(path, MAX_HEADER_BYTES).lstrip()
    if not text.startswith("ENVI"):
        raise ValueError(f"{path.name} does not start with 'ENVI'; give an ENVI header")
    envi = require("spectral.io.envi", "io")
    # Spectral Python takes only a path, and decodes by the locale: give it escaped ASCII.
    escaped = text.replace("\\", "\\\\").encode("ascii", "backslashreplace")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        (copy := Path(folder, "copy.hdr")).write_bytes(escaped)
        with parsing("an ENVI header"):
            fields = envi.read_envi_header(str(copy))
    return {key.lower(): _unescape(value) for key, value in fields.items()}


def _is_library(fields: Fields) -> bool:
    """Tell a spectral library's header from an image's."""
    return "spectral library" in str(fields.get("file type", "")).lower()


def shape_of(fields: Fields) -> tuple[int, ...]:
    """Return the declared (rows, cols, bands)."""
    return tuple(_integer(fields, key, least=1) for key in ("lines", "samples", "bands"))


def open_data(path: Path, fields: Fields) -> LazyArray:
    """Check a raw file against its header, and return a handle of shape (rows, cols, bands)."""
    shape = shape_of(fields)
    code = str(_integer(fields, "data type", least=1))
    dtype = np.dtype(require("spectral.io.envi", "io").envi_to_dtype.get(code, "V1"))
    if dtype.kind not in "iuf":
        raise ValueError(f"data type {code} is not a type of real numbers; check the header")
    check_size(shape, dtype.itemsize, MAX_IMAGE_BYTES, f"the declared shape {shape}")
    framed = numbers(fields, "major frame offsets")
    if fields.get("file compression") == "1" or (framed is not None and framed.any()):
        with parsing("ENVI data"), open_raster(path, "ENVI") as dataset:
            return Raster(path, dataset)
    order = _integer({"byte order": 0} | fields, "byte order", least=0)
    offset = _integer({"header offset": 0} | fields, "header offset", least=0)
    interleave = str(fields.get("interleave", "bsq" if shape[2] == 1 else "")).lower()
    if interleave not in _STORED_AXES or order > 1:
        raise ValueError("the header needs interleave = bsq, bil or bip, and byte order = 0 or 1")
    needed, size = math.prod(shape) * dtype.itemsize, path.stat().st_size - offset
    if size < needed:
        raise ValueError(
            f"the data file is truncated: it holds {size:,} of the {needed:,} bytes that its "
            "header declares; copy it again, or correct the header"
        )
    if size - needed >= needed / max(shape) and size > 1.05 * needed:
        raise ValueError(
            f"the data file holds {size:,} bytes where its header declares {needed:,}; "
            "correct the header's size or data type"
        )
    axes = _STORED_AXES[interleave]
    stored = tuple(shape[axis] for axis in axes)
    source = RawSource(path.resolve(), stored, dtype.newbyteorder(">" if order else "<"), offset)
    return Stored(source, tuple(axes.index(axis) for axis in range(3)))


def place_of(fields: Fields) -> tuple[Any, Any]:
    """Return the CRS and the transform that GDAL makes of a header's map fields."""
    if "map info" not in fields:
        return None, None
    # A stand-in of one band serves as well when the data is a TIFF or the header is in UTF-16.
    lines = ["ENVI", "samples = 2", "lines = 2", "bands = 1", "data type = 1", "interleave = bsq"]
    for key in ("map info", "projection info", "coordinate system string"):
        if key in fields:
            lines.append(f"{key} = {{{','.join(words(fields[key]))}}}")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "place.hdr").write_text("\n".join(lines) + "\n", encoding="utf-8")
        (data := Path(folder, "place.img")).write_bytes(bytes(4))
        with parsing("a georeferenced image"), open_raster(data, "ENVI") as dataset:
            return georeferencing(dataset)


def _integer(fields: Fields, key: str, *, least: int) -> int:
    text = str(fields.get(key, ""))
    if not text.isdecimal() or int(text) < least:
        raise ValueError(f"the header's '{key}' is {text or 'missing'}; set it to a valid number")
    return int(text)


def _unescape(value: Any) -> Any:
    if isinstance(value, list):
        return [_unescape(item) for item in value]
    return value.encode("ascii").decode("unicode_escape")
