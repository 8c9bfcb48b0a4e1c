"""Measures of unmixing quality.

They take arrays of any library, and are computed on the host in float64. If both arguments are
pandas or xarray objects, the second is put in the order of the first one's labels.
"""

import math

import numpy as np

from funmix_backends import backend_of, move
from funmix_core._base import _checks
from funmix_core._base._assignment import linear_sum_assignment
from funmix_core._base._foreign import missing_features
from funmix_core._base._typing import Array
from funmix_core._call._labels._pairs import aligned, on_same_bands, paired_spectra

__all__ = ["match_endmembers", "rmse", "spectral_angle", "sre"]


def sre(reference: Array, estimate: Array) -> float:
    """Compute the signal-to-reconstruction error, 20 log₁₀(‖reference‖ / ‖reference − estimate‖).

    The paper applies it to the abundances of all library atoms, so that a wrong atom counts.

    Parameters
    ----------
    reference, estimate : (...) array_like
        Of one shape. Entries that are NaN in either, as at pixels left out, are ignored.

    Returns
    -------
    float
        In decibels; higher is better, and infinite for equal arrays.
    """
    reference, estimate = _without_nan(reference, estimate)
    signal, error = np.linalg.norm(reference), np.linalg.norm(reference - estimate)
    if not signal:
        raise ValueError("reference is all zero, so no SRE is defined; use rmse")
    return 20 * math.log10(signal / error) if error else math.inf


def rmse(reference: Array, estimate: Array) -> float:
    """Compute the root mean square difference.

    Parameters
    ----------
    reference, estimate : (...) array_like
        Of one shape. Entries that are NaN in either, as at pixels left out, are ignored.

    Returns
    -------
    float
    """
    reference, estimate = _without_nan(reference, estimate)
    return math.sqrt(np.mean((reference - estimate) ** 2))


def spectral_angle(first: Array, second: Array, *, degrees: bool = False) -> Array:
    """Compute the angle between spectra.

    Parameters
    ----------
    first, second : (..., p) array_like
        Their leading axes broadcast.
    degrees : bool
        Return degrees, not radians.

    Returns
    -------
    (...) array
        In the type and on the device of `first`. NaN where a spectrum is zero.
    """
    matched = paired_spectra(first, second, ("first", "second"))
    a = _as_float64("first", matched[0])
    b = _as_float64("second", matched[1])
    if not a.ndim or a.shape[-1:] != b.shape[-1:]:
        raise ValueError(f"spectra must have the same bands, last; got {a.shape} and {b.shape}")
    with np.errstate(invalid="ignore"):
        a, b = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (a, b))
    # For unit vectors, tan(angle / 2) = ‖a − b‖ / ‖a + b‖. Unlike the arc cosine of their product,
    # this keeps its precision at small angles.
    angle = 2 * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))
    angle = np.degrees(angle) if degrees else angle
    backend = None if _checks.is_dask(first) or missing_features(first) else backend_of(first)
    if backend is None:
        return angle
    use_float32 = _checks.dtype_name(first.dtype) == "float32" or not backend.has_float64
    angle = move(angle, backend, "float32" if use_float32 else "float64")
    return angle[()] if backend.xp is np else backend._sharder(first)(angle, ())


def match_endmembers(reference: Array, estimate: Array) -> np.ndarray:
    """Pair estimated endmembers with reference ones, for the least total spectral angle.

    Parameters
    ----------
    reference : (k, p) array_like
    estimate : (r, p) array_like
        At least as many spectra as `reference`.

    Returns
    -------
    (k,) numpy.ndarray of int
        ``estimate[order]`` and ``abundances[..., order]`` line up with the reference.
    """
    reference, estimate = on_same_bands(reference, estimate, ("reference", "estimate"))
    a = _as_float64("reference", reference)
    b = _as_float64("estimate", estimate)
    if a.ndim != 2 or b.ndim != 2 or len(a) > len(b):
        raise ValueError(
            f"need 2-D spectra, no more in reference than in estimate; got {a.shape} and {b.shape}"
        )
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise ValueError("the spectra hold NaN or infinity; drop those bands")
    # A spectrum of zeros, which stands for shade, has no angle. It is given 0 to another such
    # spectrum, and a right angle to any other.
    angles = np.nan_to_num(spectral_angle(a[:, None], b), nan=np.pi / 2)
    angles[np.ix_(~a.any(axis=1), ~b.any(axis=1))] = 0
    return linear_sum_assignment(angles)


def _as_float64(name: str, values: Array) -> np.ndarray:
    return _checks.on_host(_checks.as_array(name, values)).astype(float, copy=False)


def _without_nan(reference: Array, estimate: Array) -> tuple[np.ndarray, np.ndarray]:
    """Return both arrays on the host, without the entries that are NaN in either."""
    reference, estimate = aligned(reference, estimate, ("reference", "estimate"))
    a = _as_float64("reference", reference)
    b = _as_float64("estimate", estimate)
    if a.shape != b.shape:
        raise ValueError(f"reference and estimate differ in shape: {a.shape} and {b.shape}")
    present = ~(np.isnan(a) | np.isnan(b))
    if not present.any():
        raise ValueError("no entry is a number in both reference and estimate")
    return (a, b) if present.all() else (a[present], b[present])
