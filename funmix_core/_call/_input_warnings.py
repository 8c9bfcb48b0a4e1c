"""The errors and warnings about an image's values, which follow from its `Statistics`."""

import numpy as np

from funmix_core._base import _checks
from funmix_core._base._messages import DataWarning, option, remedy, warn
from funmix_core._scene._statistics import Statistics

# The thresholds below are rules of thumb, with no derivation. They decide only whether to warn.

_SATURATION_RATIO = 3
"""The top of a 16-bit range is taken for fill if it is over this many times the largest value in
the spectra or, without spectra, a typical pixel's norm."""

_EXTREME_VALUE_RATIO = 100
"""Any value is taken for fill if it is over this many times a typical pixel's norm."""

_MIN_PEAK_VALUE = 1e-9
"""If all values are below this, squared residuals come near the tiny constants that the kernels
add to denominators to avoid dividing by zero."""

_MIN_PIXELS_FOR_CONSTANT = 16
_MAX_PIXELS_FOR_CONSTANT = 256
"""The fewest and the most sampled pixels from which a band is judged to be constant."""

_SAME_VALUE_RTOL = 1e-5
"""A spectrum shares a constant band's value if it is this close, which allows for float32."""

_MIN_SHARING_FRACTION = 0.5
"""A constant band is genuine if at least this fraction of the spectra share its value."""

_TOO_BRIGHT_RATIO = 5
"""An image is too bright if a typical pixel's norm is over this many times every spectrum's."""

_TOO_DARK_RATIO = 25
"""An image is too dark if the median spectrum's norm is over this many times every pixel's."""


def report_no_pixels(statistics: Statistics, *, is_error: bool) -> None:
    """Raise for an image with no usable pixel, if that `is_error`.

    Otherwise it is taken for a tile under cloud or off the swath. That draws a warning only if
    some of its bands have data, since the others are then more likely bad bands.
    """
    if statistics.empty_bands.any() and not statistics.empty_bands.all():
        bands = _checks.listing(np.flatnonzero(statistics.empty_bands))
        message = (
            f"image has no usable pixel: bands {bands} are NaN, masked or fill everywhere; drop "
            "them from the image and the library"
        )
        if is_error:
            raise ValueError(message)
        warn(message, DataWarning)
    elif is_error:
        raise ValueError(
            "image has no usable pixel: each is masked, false in valid=, holds NaN or infinity in "
            "some band, or is all zero where brightness is discounted; check the mask, and drop "
            "sparse bands"
        )


def warn_of_input(
    statistics: Statistics, spectra: np.ndarray | None, scale_invariant: bool
) -> bool:
    """Warn of the first fault found in the image or `spectra` (m, p), and tell whether any was.

    For a `scale_invariant` method, the two may be on different scales.
    """
    Y = statistics.sample.Y
    message = _fill_value_message(statistics, spectra) or _tiny_values_message(Y, spectra)
    if not message and spectra is not None:
        message = _constant_bands_message(Y, spectra)
        if not message and not scale_invariant:
            message = _scale_mismatch_message(statistics, spectra)
    if message:
        warn(message, DataWarning)
    return bool(message)


def leave_out() -> str:
    """Return the advice on how to leave pixels out, for the end of a warning."""
    return remedy(
        "set those pixels to NaN, or leave them out with valid=",
        mask=f"leave them out with {option('mask')}, or pass their stored value as "
        + option("nodata"),
    )


# Each function below returns the text of a warning, or None if it finds no fault.


def _fill_value_message(statistics: Statistics, spectra: np.ndarray | None) -> str | None:
    typical_norm = statistics.typical_norm
    expected_peak = typical_norm if spectra is None else float(np.abs(spectra).max())
    for value in (statistics.min_value, statistics.max_value):
        saturated = value in _checks.SATURATED and value > _SATURATION_RATIO * expected_peak
        extreme = abs(value) > _EXTREME_VALUE_RATIO * typical_norm > 0
        if value in _checks.FILL_VALUES or saturated or extreme:
            cause = f"image holds {value:g}, which looks like a fill value and would spoil the fit"
            return f"{cause}; {leave_out()}"
    return None


def _tiny_values_message(Y: np.ndarray, spectra: np.ndarray | None) -> str | None:
    for name, values in (("image", Y), ("library", spectra)):
        if values is not None and 0 < (peak := np.abs(values).max(initial=0)) < _MIN_PEAK_VALUE:
            return (
                f"the {name}'s values reach only {peak:.1e}, so their squares are lost to rounding "
                f"and the fit may be wrong; multiply the image and the library by {1 / peak:.0e}"
            )
    return None


def _constant_bands_message(Y: np.ndarray, spectra: np.ndarray) -> str | None:
    Y = Y[:_MAX_PIXELS_FOR_CONSTANT]
    constant = (Y[:1] == Y).all(axis=0)
    if len(Y) < _MIN_PIXELS_FOR_CONSTANT or constant.all() or not constant.any():
        return None
    # A constant band does no harm if the spectra have the same value there.
    shares_value = np.isclose(spectra[:, constant], Y[0, constant], rtol=_SAME_VALUE_RTOL, atol=0)
    bands = np.flatnonzero(constant)[shares_value.mean(axis=0) < _MIN_SHARING_FRACTION]
    if not len(bands):
        return None
    return (
        f"image holds {Y[0, bands[0]]:g} in every pixel examined in bands "
        f"{_checks.listing(bands)} (counted from 0), which looks like fill and would spoil the "
        "fit; "
        + remedy(
            "drop those bands from the image and the library",
            drop_bands=f"leave them out with {option('drop_bands')}",
        )
    )


def _scale_mismatch_message(statistics: Statistics, spectra: np.ndarray) -> str | None:
    norms = np.linalg.norm(spectra.astype(float), axis=1)
    if not statistics.typical_norm or not norms.any():
        return None
    median_norm = float(np.median(norms[norms > 0]))
    too_bright = statistics.typical_norm > _TOO_BRIGHT_RATIO * norms.max()
    too_dark = statistics.max_norm < median_norm / _TOO_DARK_RATIO
    if not (too_bright or too_dark):
        return None
    rescale = remedy(
        "divide one of them by its scale factor",
        image_scale=f"pass {option('image_scale')} or {option('library_scale')}",
    )
    return (
        f"image is on another scale than the library: a typical pixel is "
        f"{statistics.typical_norm / median_norm:.3g} times a typical spectrum; {rescale} "
        f"(often 100 or 10,000), or pass {option('normalize', 'brightness')}"
    )
