"""Move spectra from one set of wavelengths to another, never across a gap or past the ends."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..._call._labels._wavelengths import centres_agree

_SAME_NM = 0.01  # centres this close are one band
_SAME_PART = 0.025  # centres this part of their spacing apart need no resampling; a round value
_SAME_AT_MOST_NM = 0.5  # nor do broad bands, if they differ only by rounding to whole nm
_GAP_RATIO = 2.5  # a gap is this many times the steps on both sides of it...
_GAP_NM = 10.0  # ...and at least this wide
_BROAD_NM = 30.0


def resample(
    spectra: NDArray[Any],
    source: NDArray[Any],
    target: NDArray[Any],
    *,
    source_widths: NDArray[Any] | None = None,
    target_widths: NDArray[Any] | None = None,
) -> tuple[NDArray[Any], int]:
    """Return spectra (m, p) on `target`, and how many bands were averaged over their width.

    A band that is wider than the source's sampling gets a Gaussian average, and any other
    band a linear interpolation. What the source does not cover is NaN.
    """
    centres, first, member = np.unique(source, return_index=True, return_inverse=True)
    values = spectra[:, first]
    for band in np.flatnonzero(np.bincount(member) > 1):
        repeats = spectra[:, member == band]
        values[:, band] = _average(repeats, np.ones(repeats.shape[1]), least=1e-9)
    out, runs = _interpolate(values, centres, target)
    if target_widths is None or centres.size < 3:
        return out, 0
    # The source's own response has already done a part of the smoothing.
    own = 0 if source_widths is None else np.interp(target, centres, source_widths[first])
    widths = np.sqrt(np.maximum(target_widths**2 - own**2, 0))
    averaged = 0
    for band in np.flatnonzero(runs[1] >= 0):
        centre, width = target[band], widths[band]
        run = np.flatnonzero(runs[0] == runs[1][band])
        near = run[np.abs(centres[run] - centre) <= 1.5 * width]
        if near.size < 5:
            continue
        # A sensor with broad bands has few to spare, so the library may lack their shoulders.
        reach = width / (3 if width > _BROAD_NM else 2)
        if centre - reach < centres[run[0]] or centre + reach > centres[run[-1]]:
            out[:, band] = np.nan
            continue
        response = np.exp(-4 * np.log(2) * ((centres[near] - centre) / width) ** 2)
        out[:, band] = _average(values[:, near], response * np.gradient(centres[near]), least=0.88)
        averaged += 1
    return out, averaged


def same_bands(source: NDArray[Any], target: NDArray[Any]) -> bool:
    """Tell whether two lists of centres differ only by rounding."""
    if source.shape != target.shape:
        return False
    apart = np.abs(source - target)
    agree = centres_agree(target, source, _SAME_PART) & (apart <= _SAME_AT_MOST_NM)
    return bool(np.all(agree | (apart <= _SAME_NM)))


def _interpolate(
    values: NDArray[Any], centres: NDArray[Any], target: NDArray[Any]
) -> tuple[NDArray[Any], tuple[NDArray[Any], NDArray[Any]]]:
    """Interpolate linearly; also number the gapless run of each source and target band."""
    run = np.concatenate([[0], np.cumsum(_gaps(np.diff(centres)))])
    right = np.minimum(np.searchsorted(centres, target - _SAME_NM), centres.size - 1)
    exact = np.abs(centres[right] - target) <= _SAME_NM
    left = np.where(exact, right, np.maximum(right - 1, 0))
    between = (centres[left] < target) & (target < centres[right]) & (run[left] == run[right])
    share = (target - centres[left]) / np.where(
        left == right, np.inf, centres[right] - centres[left]
    )
    out = values[:, left] * (1 - share) + values[:, right] * share
    covered = exact | between
    out[:, ~covered] = np.nan
    return out, (run, np.where(covered, run[left], -1))


def _gaps(steps: NDArray[Any]) -> NDArray[Any]:
    """Mark the steps that are far longer than the usual step before them and after them."""
    if steps.size < 3:
        return np.zeros(steps.size, dtype=bool)
    side = 7
    padded = np.pad(steps, side, constant_values=np.median(steps))
    usual = np.median(sliding_window_view(padded, side), axis=1)
    around = np.maximum(usual[: steps.size], usual[side + 1 :])
    return (steps > _GAP_RATIO * around) & (steps >= _GAP_NM)


def _average(values: NDArray[Any], weights: NDArray[Any], *, least: float) -> NDArray[Any]:
    """Average each row, or give NaN if it has less than the share `least` of the weight."""
    present = np.isfinite(values) @ weights
    enough = present >= least * weights.sum()
    return np.nan_to_num(values) @ weights / np.where(enough, present, np.nan)
