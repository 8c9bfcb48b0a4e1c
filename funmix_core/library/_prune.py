"""Pruning by spectral angle."""

from __future__ import annotations

import math

import numpy as np

from funmix_backends import backend_of, move
from funmix_core._base import _checks
from funmix_core._base._typing import Array

_BATCH = 256
_ROUNDING = 1e-13  # of a cosine


def prune(
    library: Array, min_angle: float, *, band_axis: int = -1, return_indices: bool = False
) -> Array:
    """Drop atoms until no two are within an angle of each other.

    Goes through the library in order, and keeps an atom if it is at least `min_angle` from all
    that were kept before it. The angles are computed on the host in float64.

    Parameters
    ----------
    library : (m, p) array_like
    min_angle : float
        In degrees. The paper uses 4.44.
    band_axis : {-1, 0}
        0 for a library (p, m).
    return_indices : bool
        Also return which atoms were kept, to select their names with.

    Returns
    -------
    spectra : (k, p) array
        The atoms kept, unchanged, in the type, device and layout of `library`.
    indices : (k,) numpy.ndarray of int
        Ascending. Only with `return_indices`.

    Examples
    --------
    >>> from funmix_core import library
    >>> library.prune([[1.0, 0.0], [2.0, 0.1], [1.0, 1.0]], 5).tolist()
    [[1.0, 0.0], [1.0, 1.0]]
    """
    if _checks.non_negative("min_angle", min_angle) > 180:
        raise ValueError(f"min_angle is in degrees, and at most 180; got {min_angle}")
    axis = 0 if _checks.choice("band_axis", band_axis, (-1, 0)) else 1
    bare = _checks.as_array("library", _checks.bare(library))
    if len(bare.shape) != 2 or 0 in bare.shape:
        raise ValueError(f"library must be a non-empty 2-D array; got shape {tuple(bare.shape)}")
    _checks.size("spectra in library", bare.shape[axis], "prune it in parts", _checks.MAX_ATOMS)
    _checks.size("values in library", math.prod(bare.shape), "prune it in parts", 2**27)
    host = _checks.on_host(bare)
    kept = _distinct(host.T if axis else host, float(min_angle))

    backend = None if _checks.is_dask(bare) else backend_of(bare)
    if backend is None:
        spectra = np.take(bare if _checks.is_dask(bare) else host, kept, axis=axis)
    else:
        with backend.scope("float32"):
            spectra = backend.xp.take(bare, move(kept, backend, "int32"), axis=axis)
    if _checks.is_labelled(library):
        labels = library.copy(data=host).isel({library.dims[axis]: kept})
        spectra = labels.copy(data=spectra)
    return (spectra, kept) if return_indices else spectra


def _distinct(spectra: np.ndarray, min_angle: float) -> np.ndarray:
    """Return the indices of the spectra (m, p) that the greedy pass keeps."""
    _checks.spectra_values("library", spectra)
    units = spectra.astype(float, order="C")
    norms = np.linalg.norm(units, axis=1, keepdims=True)
    if not norms.all():
        where = _checks.listing(np.flatnonzero(norms == 0))
        raise ValueError(f"library is zero in atoms {where}, which have no angle; drop them first")
    units /= norms
    # Rounding must neither keep a duplicate nor drop an atom that is at exactly the angle.
    limit = min(math.cos(math.radians(min_angle)) + _ROUNDING, 1 - _ROUNDING) if min_angle else 2
    keep = np.zeros(len(units), bool)
    for start in range(0, len(units), _BATCH):
        batch, chosen = units[start : start + _BATCH], keep[start : start + _BATCH]
        blocked, close = (batch @ units[keep].T > limit).any(axis=1), batch @ batch.T > limit
        for atom in np.flatnonzero(~blocked):
            chosen[atom] = not close[atom, chosen].any()
    return np.flatnonzero(keep)
