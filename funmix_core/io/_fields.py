"""Metadata under the field names of an ENVI header, in which every raster format states it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._files import MAX_BANDS
from ._records import Image

Fields = dict[str, Any]


def image_of(data: Any, fields: Fields, crs: Any, transform: Any) -> Image:
    """Build an image, its wavelengths still in the file's units."""
    count = data.shape[-1]
    if count > MAX_BANDS:
        raise ValueError(f"its {count:,} bands are past the limit of {MAX_BANDS:,}; check the file")
    if data.dtype.kind not in "iuf":
        raise ValueError(f"its values are {data.dtype}; give an image of real numbers")
    scale, offset = calibration(fields, count)
    known = band_fields(fields, count) | {"crs": crs, "transform": transform}
    return Image(data, nodata=nodata_of(fields), scale=scale, offset=offset, **known)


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
