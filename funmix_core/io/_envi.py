"""ENVI headers and the raw files that they describe."""

import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._extras import require
from ._files import MAX_HEADER_BYTES, MAX_IMAGE_BYTES, check_size, parsing, read_text
from ._lazy import LazyArray, RawSource, Stored
from ._raster import Raster, georeferencing, open_raster
from ._records import listing

Fields = dict[str, Any]

_DATA_SUFFIXES = {"", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".envi"}
_OTHER_SUFFIXES = {".hdr", ".csv", ".txt", ".xml", ".json", ".sta", ".png", ".jpg", ".qml", ".enp"}
# The order in which each interleave stores (rows, cols, bands).
_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def header_of(path: Path) -> Path | None:
    """Find the header beside a data file."""
    for stem in (path.name, path.stem):
        for suffix in (".hdr", ".HDR"):
            if (header := path.with_name(stem + suffix)).is_file():
                return header
    return None


def is_data_file(path: Path) -> bool:
    """Tell whether a header beside `path` may be taken to describe it."""
    return path.suffix.lower() not in _OTHER_SUFFIXES and header_of(path) is not None


def data_of(header: Path) -> Path:
    """Find the data file beside a header."""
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


def read_header(path: Path) -> Fields:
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


def is_library(fields: Fields) -> bool:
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


def words(value: Any) -> list[Any]:
    """Return a field as a list, whether or not it has been split."""
    if isinstance(value, str):
        return value.strip("{}[] ").split(",")
    return list(value) if isinstance(value, list) else [value]


def numbers(fields: Fields, key: str, count: int | None = None) -> NDArray[Any] | None:
    """Return a numeric field, which must have `count` values if that is given."""
    try:
        values = np.array([float(v) for v in words(fields.get(key, [])) if str(v).strip()])
    except ValueError as error:
        raise ValueError(f"the field '{key}' is not numeric ({error}); correct it") from error
    if values.size and count is not None and values.size != count:
        raise ValueError(f"the field '{key}' has {values.size} values, not {count}; correct it")
    return values if values.size else None


def band_fields(fields: Fields, count: int) -> dict[str, Any]:
    """Return the fields that `Image` and `Library` share, still in the file's units."""
    good = numbers(fields, "bbl", count)
    return {
        "wavelengths": numbers(fields, "wavelength", count),
        "widths": numbers(fields, "fwhm", count),
        "bad_bands": None if good is None else good == 0,
        "units": str(fields.get("wavelength units", "")),
    }


def nodata_of(fields: Fields) -> float | None:
    """Return the value declared as missing."""
    values = numbers(fields, "data ignore value")
    return None if values is None else float(values[0])


def calibration(fields: Fields, count: int) -> tuple[Any, Any]:
    """Return `scale` and `offset` for `stored / scale + offset`, or None for both."""
    prefix = "data reflectance" if "data reflectance gain values" in fields else "data"
    gain = numbers(fields, f"{prefix} gain values", count)
    offset = numbers(fields, f"{prefix} offset values", count)
    factor = numbers(fields, "reflectance scale factor", 1)
    gain = np.ones(count) if gain is None else gain
    offset = np.zeros(count) if offset is None else offset
    # Writers that give both a gain and a scale factor often state the same thing twice.
    if factor is not None and factor[0] > 0 and not np.allclose(gain * factor, 1):
        gain, offset = gain / factor, offset / factor
    if not np.all(np.isfinite(gain) & (gain != 0)):
        raise ValueError("a band's gain is zero or missing; correct the gain values")
    return (None, None) if np.all(gain == 1) and not offset.any() else (1 / gain, offset)


def _integer(fields: Fields, key: str, *, least: int) -> int:
    text = str(fields.get(key, ""))
    if not text.isdecimal() or int(text) < least:
        raise ValueError(f"the header's '{key}' is {text or 'missing'}; set it to a valid number")
    return int(text)


def _unescape(value: Any) -> Any:
    if isinstance(value, list):
        return [_unescape(item) for item in value]
    return value.encode("ascii").decode("unicode_escape")
