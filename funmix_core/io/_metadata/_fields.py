"""Metadata under the field names of an ENVI header, in which every raster format states it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays._raster import Place
from .._files import MAX_BANDS, Request
from .._records import Image, advice
from ._level import with_level

Fields = dict[str, Any]


def image_of(data: Any, fields: Fields, place: Place, request: Request) -> Image:
    """Build an image, its wavelengths still in the file's units."""
    count = data.shape[-1]
    check_bands(count)
    if data.dtype.kind not in "iuf":
        raise ValueError(f"its values are {data.dtype}; give an image of real numbers")
    scale, offset = calibration(fields, count)
    known = band_fields(fields, count, request, "image_wavelengths") | place
    names = [str(name).strip() for name in words(fields.get("band names", []))]
    known["band_names"] = tuple(names) if len(names) == count and any(names) else None
    image = Image(data, nodata=nodata_of(fields), scale=scale, offset=offset, **known)
    return with_level(image, fields.get("data units"))


def check_bands(count: int) -> None:
    """Refuse a number of bands past the limit."""
    if count > MAX_BANDS:
        raise ValueError(f"its {count:,} bands are past the limit of {MAX_BANDS:,}; check the file")


def merged(count: int, *sources: Fields) -> Fields:
    """Join what several places say of `count` bands. Later ones win, but not by a misfit list."""
    fields: Fields = {}
    for source in sources:
        found = dict(source)
        for key in ("wavelength", "fwhm", "bbl", "band names"):
            if key in found and _size(found, key) != count and _size(fields, key) == count:
                del found[key]
        # Widths and units go with their wavelengths, and a gain is not applied twice.
        if "wavelength" in found:
            fields.pop("fwhm", None)
            fields.pop("wavelength units", None)
        if "data gain values" in found:
            fields.pop("reflectance scale factor", None)
        fields |= found
    return fields


def words(value: Any) -> list[Any]:
    """Return a field as a list, whether or not it has been split."""
    if isinstance(value, str):
        return value.strip("{}[]() ").split(",")
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def numbers(fields: Fields, key: str, count: int | None = None) -> NDArray[Any] | None:
    """Return a numeric field, which must have `count` values if that is given."""
    try:
        values = np.array([float(v) for word in words(fields.get(key, [])) for v in _split(word)])
    except ValueError as error:
        raise ValueError(
            f"the field '{key}' is not numeric ({str(error)[:80]}); correct it"
        ) from error
    if values.size and count is not None and values.size != count:
        raise ValueError(f"the field '{key}' has {values.size} values, not {count}; correct it")
    return values if values.size else None


def band_fields(fields: Fields, count: int, request: Request, keyword: str) -> dict[str, Any]:
    """Return the fields that `Image` and `Library` share, still in the file's units."""
    good = numbers(fields, "bbl" if "bbl" in fields else "good wavelengths", count)
    found = {
        "bad_bands": None if good is None else good == 0,
        "units": str(fields.get("wavelength units", "")),
    }
    if request.wavelengths is not None:
        return found
    try:
        centres, widths = (numbers(fields, key, count) for key in ("wavelength", "fwhm"))
    except ValueError as error:
        raise ValueError(f"{error}, or {advice(keyword)}") from error
    return found | {"wavelengths": centres, "widths": widths}


def nodata_of(fields: Fields) -> float | None:
    """Return the value declared as missing."""
    values = numbers(fields, "data ignore value")
    return None if values is None else float(values[0])


def calibration(fields: Fields, count: int) -> tuple[Any, Any]:
    """Return `scale` and `offset` for `stored / scale + offset`, or None for both.

    A band whose gain is zero or missing has a scale of NaN.
    """
    prefix = "data reflectance" if "data reflectance gain values" in fields else "data"
    gain, offset = np.ones(count), np.zeros(count)
    for values, key in ((gain, f"{prefix} gain values"), (offset, f"{prefix} offset values")):
        if size := _size(fields, key):
            values[:] = numbers(fields, key, 1 if size == 1 else count)
    gain[~np.isfinite(gain + offset) | (gain == 0)] = np.nan
    if not (known := np.isfinite(gain)).any():
        raise ValueError("every band's gain is zero or missing; correct the gain values")
    factor = numbers(fields, "reflectance scale factor", 1)
    # Writers that give both a gain and a scale factor often state the same thing twice.
    if factor is not None and 0 < factor[0] < np.inf and not np.allclose(gain[known] * factor, 1):
        gain, offset = gain / factor, offset / factor
    return (None, None) if np.all(gain == 1) and not offset.any() else (1 / gain, offset)


def _split(word: Any) -> list[Any]:
    return word.replace(";", " ").split() if isinstance(word, str) else [word]


def _size(fields: Fields, key: str) -> int:
    items = words(fields.get(key, []))
    return len(items) if key == "band names" else sum(len(_split(word)) for word in items)
