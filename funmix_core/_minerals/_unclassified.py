"""The warning that most of a scene gets no mineral, with the reasons that a sample shows."""

import numpy as np

from funmix_core._base._messages import DataWarning, option, remedy, warn
from funmix_core._minerals._fit import Prepared
from funmix_core._minerals._kernels.absorptions import GAP, log_reflectance
from funmix_core._minerals._kernels.matching import Match, is_bright
from funmix_core.kernels._arrays import TINY

_MIN_PIXELS = 20
"""Fewer spectra are no scene, and their results can be read one by one. A round value."""
_N_WORST = 3
"""The most bands that the warning names. A round value."""


def warn_if_mostly_unclassified(prepared: Prepared, found: Match) -> None:
    """Warn if over half of the sample, whose match is `found`, has no mineral."""
    without = found.depths[0] == 0
    if len(without) < _MIN_PIXELS or 2 * without.sum() <= len(without):
        return
    dark = without & ~found.vegetation & ~is_bright(prepared.sample, prepared.model)
    unmatched = without & ~found.vegetation & ~dark
    reasons = {
        "is vegetation": found.vegetation,
        "is too dark, as water and deep shade are": dark,
        "matches no spectrum of the library": unmatched,
    }
    percentages = {text: round(100 * where.mean()) for text, where in reasons.items()}
    parts = [f"{percentage}% {text}" for text, percentage in percentages.items() if percentage]
    message = f"{without.mean():.0%} of the scene gets no mineral: {'; '.join(parts)}"
    if round(100 * unmatched.mean()):
        worst = _worst_bands(prepared, prepared.sample[unmatched], found.atoms[0][unmatched])
        advice = remedy("leave them out", drop_bands=f"pass them to {option('drop_bands')}")
        message += (
            f". The bands that fit worst are near {', '.join(f'{nm:.0f}' for nm in worst)} nm. If "
            f"they hold noise or residues of the atmosphere, {advice}, but keep the bands in which "
            "minerals absorb, such as 2150 to 2350 nm. Otherwise the ground has no absorption "
            "features, or the library lacks its materials"
        )
    warn(message, DataWarning)


def _worst_bands(prepared: Prepared, pixels: np.ndarray, atom_index: np.ndarray) -> list[float]:
    """Return the nm at which pixels (n, p) differ most from their best atoms (n,), worst first.

    These are the peaks of the mean squared residual in the narrow space, where each pixel counts
    alike. They lie over `GAP` apart, since the filter spreads one bad band over its neighbours.
    """
    filters = prepared.filters
    narrow_filter = (filters.narrow @ filters.average).T
    X = _unit_features(pixels, narrow_filter)
    D = _unit_features(prepared.atoms, narrow_filter)[atom_index]
    errors = np.mean((X - np.maximum(np.vecdot(X, D), 0)[:, None] * D) ** 2, axis=0)
    typical = errors.mean()
    worst: list[float] = []
    while len(worst) < _N_WORST and errors.max() >= typical:
        worst.append(float(filters.wavelengths[errors.argmax()]))
        errors[np.abs(filters.wavelengths - worst[-1]) <= GAP] = -1
    return worst


def _unit_features(spectra: np.ndarray, narrow_filter: np.ndarray) -> np.ndarray:
    """Return the narrow features (n, q) of spectra (n, p), at unit norm."""
    X = log_reflectance(np, spectra) @ narrow_filter
    return X / (np.linalg.norm(X, axis=1, keepdims=True) + TINY)
