"""Pruning by spectral angle."""

from __future__ import annotations

import math

import numpy as np

from funmix_backends import backend_of, move
from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._labels import _scales, _xarray

_BATCH_SIZE = 256
"""The atoms whose cosines are computed in one matrix product. It is a round value, for speed."""

_COSINE_TOLERANCE = 1e-13
"""The allowance for rounding in a cosine: a round value, some 450 times the epsilon of float64."""


@outside_graph
def prune(
    library: Array, min_angle: float, *, band_axis: int | str = -1, return_indices: bool = False
) -> Array:
    """Drop atoms until no two are within an angle of each other.

    Goes through the library in order, and keeps an atom if it is at least `min_angle` from all
    that were kept before it. The angles are computed on the host in float64.

    Parameters
    ----------
    library : (m, p) array_like
    min_angle : float
        In degrees. The paper uses 4.44.
    band_axis : int or str
        The axis that holds the bands: 0 for a library (p, m). A DataArray's is found by its name.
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
    array = _checks.as_array("library", _checks.bare(library))
    if len(array.shape) != 2 or 0 in array.shape:
        raise ValueError(f"library must be a non-empty 2-D array; got shape {tuple(array.shape)}")
    if _checks.is_labelled(library) and (band_axis != -1 or _xarray.band_dims(library)):
        band_axis = library.dims.index(_xarray.band_dimension(library, band_axis, "library"))
    axis = 1 - _checks.band_axis(band_axis, array.shape, "library") % 2  # that of the atoms
    remedy = "prune it in parts"
    _checks.size("spectra in library", array.shape[axis], remedy, _checks.MAX_ATOMS)
    _checks.size("values in library", math.prod(array.shape), remedy, _checks.MAX_LIBRARY_VALUES)
    host = _checks.on_host(array)
    # A declared offset changes the angles, so they are those of the decoded spectra.
    decoded = _scales.decoded_spectra(library, 1 - axis)
    measured = host if decoded is library else _checks.on_host(decoded)
    kept = _atoms_to_keep(measured.T if axis else measured, float(min_angle))

    backend = None if _checks.is_dask(array) else backend_of(array)
    if backend is None:
        spectra = np.take(array if _checks.is_dask(array) else host, kept, axis=axis)
    else:
        shard = backend._sharder(array)
        with backend.scope("float32"):
            index = move(kept, backend, "int32")
            spectra = shard(backend.xp.take(backend.to_device(array), index, axis=axis), ())
    if _checks.is_labelled(library):
        # xarray selects the coordinates, on the host copy. The spectra then replace its values.
        labelled = library.copy(data=host).isel({library.dims[axis]: kept})
        spectra = labelled.copy(data=spectra)
    return (spectra, kept) if return_indices else spectra


def _atoms_to_keep(spectra: np.ndarray, min_angle: float) -> np.ndarray:
    """Return the indices of the spectra (m, p) that `prune` keeps."""
    _checks.check_spectra_values("library", spectra)
    units = spectra.astype(float, order="C")
    norms = np.linalg.norm(units, axis=1, keepdims=True)
    if not norms.all():
        where = _checks.listing(np.flatnonzero(norms == 0))
        raise ValueError(f"library is zero in atoms {where}, which have no angle; drop them first")
    units /= norms
    # Two atoms are too close if their cosine is above `max_cosine`. Rounding must neither drop an
    # atom that is at exactly the angle, nor keep a duplicate. An angle of zero keeps every atom.
    max_cosine = math.inf
    if min_angle:
        cosine = math.cos(math.radians(min_angle))
        max_cosine = min(cosine + _COSINE_TOLERANCE, 1 - _COSINE_TOLERANCE)
    keep = np.zeros(len(units), bool)
    for start in range(0, len(units), _BATCH_SIZE):
        batch = units[start : start + _BATCH_SIZE]
        keep_in_batch = keep[start : start + _BATCH_SIZE]  # a view, through which `keep` is set
        close_to_earlier = (batch @ units[keep].T > max_cosine).any(axis=1)
        close_in_batch = batch @ batch.T > max_cosine
        for atom in np.flatnonzero(~close_to_earlier):
            keep_in_batch[atom] = not close_in_batch[atom, keep_in_batch].any()
    return np.flatnonzero(keep)
