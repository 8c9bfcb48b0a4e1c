"""Measures of unmixing quality.

They take arrays of any library, and are computed on the host in float64.
"""

import math

import numpy as np

from funmix_backends import backend_of, move
from funmix_core._base import _checks
from funmix_core._base._foreign import lacking
from funmix_core._base._typing import Array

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
    reference, estimate = _known_pairs(reference, estimate)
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
    reference, estimate = _known_pairs(reference, estimate)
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
    a, b = _read("first", first), _read("second", second)
    if not a.ndim or a.shape[-1:] != b.shape[-1:]:
        raise ValueError(f"spectra must have the same bands, last; got {a.shape} and {b.shape}")
    with np.errstate(invalid="ignore"):
        a, b = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (a, b))
    # Unlike the arc cosine, this keeps its precision at small angles.
    angle = 2 * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))
    angle = np.degrees(angle) if degrees else angle
    home = None if _checks.is_dask(first) or lacking(first) else backend_of(first)
    if home is None:
        return angle
    narrow = _checks.dtype_name(first.dtype) == "float32" or not home.has_float64
    angle = move(angle, home, "float32" if narrow else "float64")
    return angle[()] if home.xp is np else angle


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
    a, b = _read("reference", reference), _read("estimate", estimate)
    if a.ndim != 2 or b.ndim != 2 or len(a) > len(b):
        raise ValueError(
            f"need 2-D spectra, no more in reference than in estimate; got {a.shape} and {b.shape}"
        )
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise ValueError("the spectra hold NaN or infinity; drop those bands")
    angles = np.nan_to_num(spectral_angle(a[:, None], b), nan=np.pi / 2)
    angles[np.ix_(~a.any(axis=1), ~b.any(axis=1))] = 0  # shade matches shade
    return _assign(angles)


def _assign(cost: np.ndarray) -> np.ndarray:
    """Return the cheapest distinct column for each row, by shortest augmenting paths.

    SciPy has this too, but would be a large requirement for so little.
    """
    rows, columns = cost.shape
    owner, price = np.full(columns, -1), np.zeros(columns)
    for row in range(rows):
        distance, previous = cost[row] - price, np.full(columns, -1)
        reached = np.zeros(columns, bool)
        while owner[column := int(np.argmin(np.where(reached, np.inf, distance)))] >= 0:
            reached[column] = True
            reduced = cost[owner[column]] - price
            detour = distance[column] + reduced - reduced[column]
            shorter = ~reached & (detour < distance)
            distance[shorter], previous[shorter] = detour[shorter], column
        price[reached] += distance[reached] - distance[column]
        while previous[column] >= 0:
            owner[column], column = owner[previous[column]], previous[column]
        owner[column] = row
    return np.argsort(owner)[columns - rows :]


def _read(name: str, values: Array) -> np.ndarray:
    return _checks.on_host(_checks.as_array(name, values)).astype(float, copy=False)


def _known_pairs(reference: Array, estimate: Array) -> tuple[np.ndarray, np.ndarray]:
    a, b = _read("reference", reference), _read("estimate", estimate)
    if a.shape != b.shape:
        raise ValueError(f"reference and estimate differ in shape: {a.shape} and {b.shape}")
    known = ~(np.isnan(a) | np.isnan(b))
    if not known.any():
        raise ValueError("no entry is a number in both reference and estimate")
    return (a, b) if known.all() else (a[known], b[known])
