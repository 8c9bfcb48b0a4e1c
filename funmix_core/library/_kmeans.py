"""Clustering by cosine similarity."""

import numpy as np

_STARTS = 20
_ROUNDS = 100


def cluster(spectra: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Label non-zero spectra (m, p) with k classes, none of them empty, by spherical k-means."""
    units = spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
    attempts = (_settle(units, _seeds(units, k, rng)) for _ in range(_STARTS))
    return max(attempts, key=lambda attempt: round(attempt[1], 9))[0]


def _seeds(units: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Draw k spectra, each the likelier the further it is from those before (k-means++)."""
    chosen = [int(rng.integers(len(units)))]
    while len(chosen) < k:
        gaps = np.maximum(1 - (units @ units[chosen].T).max(axis=1), 1e-12)
        chosen.append(int(rng.choice(len(units), p=gaps / gaps.sum())))
    return units[chosen]


def _settle(units: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, float]:
    """Run Lloyd's iteration. Returns the labels, and the sum of the cosines to their centres."""
    k, before = len(centres), None
    for _ in range(_ROUNDS):
        cosines = units @ centres.T
        labels = cosines.argmax(axis=1)
        for empty in np.setdiff1d(np.arange(k), labels):
            spare = np.bincount(labels, minlength=k)[labels] > 1
            labels[np.where(spare, cosines.max(axis=1), np.inf).argmin()] = empty
        sums = np.eye(k)[labels].T @ units
        lengths = np.linalg.norm(sums, axis=1, keepdims=True)
        if np.array_equal(labels, before):  # type: ignore[arg-type]
            break
        before, centres = labels, sums / np.maximum(lengths, 1e-300)
    return labels, float(lengths.sum())
