"""The calibration and the fill values that a DataArray declares among its attributes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from funmix_core._base import _checks
from funmix_core._base._messages import DataWarning, warn

# The attributes that state a calibration: CF's, then rioxarray's for bands that differ in it.
GAINS = ("scale_factor", "scales")
OFFSETS = ("add_offset", "offsets")
FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals")

_LEAST_DIVISOR = 100
"""A "scale factor" from here on, such as NEON's 10,000, can only be meant to divide."""

_MAX_REFLECTANCE = 2
"""Values that are mostly above this are not reflectance. A round value."""

_PEEK = 64
"""The pixels along each axis that show whether an array is still as stored. A round value."""


def gain_of(scale_factor: Any) -> np.ndarray:
    """Return what stored values are multiplied by, for one declared factor or several."""
    factor = np.asarray(scale_factor, float)
    return 1 / factor if np.all(factor >= _LEAST_DIVISOR) else factor


def calibration(attrs: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain and the offset among some attributes: one of each, or one for each band."""
    factor, offset = (
        np.ravel(next((attrs[name] for name in names if name in attrs), neutral))
        for names, neutral in ((GAINS, 1), (OFFSETS, 0))
    )
    return gain_of(factor), offset.astype(float)


def fill_values(array: Any) -> tuple[float, ...]:
    """Return the fill values among a DataArray's attributes, where an undecoded file has them."""
    declared = [np.ravel(array.attrs.get(name, ())) for name in FILLS]
    numbers = (float(x) for values in declared if values.dtype.kind in "fiu" for x in values)
    # Values beyond this are left out in any case, and need not fit the working dtype.
    return tuple(sorted({x for x in numbers if abs(x) < _checks.MAX_MAGNITUDE}))


def decoded_spectra(spectra: Any, axis: int, *, calibrate: bool = True) -> Any:
    """Return spectra with NaN for declared fill values, and with any pending calibration applied.

    Their bands lie along `axis`. Anything but a DataArray is returned as it is.
    """
    if not _checks.is_labelled(spectra) or not spectra.ndim:
        return spectra
    if calibrate and _is_stored(spectra, spectra.dims[axis]):
        return _decoded(spectra, spectra.dims[axis])
    fills = fill_values(spectra)
    return spectra.where(~spectra.isin(fills)) if fills else spectra


def on_scale_of(spectra: Any, image: Any, band: Any) -> tuple[Any, bool]:
    """Apply an image's pending calibration, unless the spectra are in its stored units too.

    Returns the image, and whether it was left in those units.
    """
    if not _is_stored(image, band):
        return image, False
    if spectra is None:
        return image, True
    if _checks.is_traced(spectra) or not np.median(_checks.on_host(spectra)) > _MAX_REFLECTANCE:
        return _decoded(image, band), False
    if calibration(image.attrs)[1].any():
        warn(
            "the image's scale_factor and add_offset are not applied, since the spectra are not "
            "reflectance from 0 to 1; unless they have the same offset, convert them to that",
            DataWarning,
        )
    return image, True


def _is_stored(array: Any, band: Any) -> bool:
    """Tell whether a DataArray declares a calibration that has not been applied to it.

    Arithmetic may leave the attributes in place, so the values have the last word.
    """
    gain, offset = calibration(array.attrs)
    if np.all(gain == 1) and not offset.any():
        return False
    if array.dtype.kind in "iu":
        return True
    middle = {d: slice(max(0, (n - _PEEK) // 2), (n + _PEEK) // 2) for d, n in array.sizes.items()}
    for part in (array.isel(middle | {band: slice(None)}), array):
        is_data = ~part.isin(fill_values(array)) & (abs(part) < _checks.MAX_MAGNITUDE)
        values = abs(part.where(is_data))
        if count := int((values > 0).sum()):
            return 2 * int((values > _MAX_REFLECTANCE).sum()) > count
    return False


def _decoded(array: Any, band: Any) -> Any:
    """Apply a DataArray's calibration, with NaN for its fill values."""
    dtype = np.result_type(array.dtype, np.float32) if array.dtype.kind == "f" else np.float32
    shape = [-1 if dim == band else 1 for dim in array.dims]
    gain, offset = (values.astype(dtype).reshape(shape) for values in calibration(array.attrs))
    # Attributes do not follow a selection of the bands.
    if {gain.size, offset.size} - {1, array.sizes[band]}:
        raise ValueError(
            f"the attributes hold scales or offsets for {max(gain.size, offset.size)} bands, but "
            f"{array.sizes[band]} are left; open the file with mask_and_scale=True"
        )
    numbers = array[band].values
    is_shuffled = numbers.dtype.kind in "iu" and np.any(numbers[1:] < numbers[:-1])
    if is_shuffled and numbers.max() <= len(numbers) and (np.ptp(gain) or np.ptp(offset)):
        raise ValueError(
            "the attributes hold a scale or an offset for each band, but the bands have been "
            f"reordered to {_checks.listing(numbers)}; open the file with mask_and_scale=True"
        )
    values = array.astype(dtype).where(~array.isin(fill_values(array))).data
    decoded = array.copy(data=values * gain + offset)
    decoded.attrs = {k: v for k, v in array.attrs.items() if k not in (*GAINS, *OFFSETS, *FILLS)}
    return decoded
