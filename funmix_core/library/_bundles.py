"""A library of endmember bundles, taken from the image itself."""

from __future__ import annotations

import numpy as np

from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import open_call
from funmix_core._call._options import Options
from funmix_core.library import _kmeans, _vca

# These limits bound the sample that is held in memory. They are round values, with no derivation.
_MAX_SUBSET_PIXELS = 5000  # in each subset that vertex component analysis searches
_MAX_SUBSETS = 100  # the largest `n_subsets`; the paper uses 10


@outside_graph
def extract_bundles(
    image: Array,
    n_classes: int,
    *,
    n_subsets: int = 10,
    seed: int = 0,
    valid: Array | None = None,
    band_axis: int | str = -1,
) -> tuple[Array, np.ndarray]:
    """Pick several of the purest pixels of each material, to use as a library.

    Vertex component analysis finds `n_classes` pixels in each of some disjoint random subsets,
    and k-means by cosine similarity sorts them into classes (Somers et al. 2012). A subset has at
    most 5,000 pixels, and the work on them is done on the host in float64.

    Parameters
    ----------
    image : (..., p) array_like
        Of any type that `fasun` takes. Pixels that are zero in all bands are never picked.
    n_classes : int
        The number of materials, c; at most 64 and at most p.
    n_subsets : int
        At most 100.
    seed : int
    valid, band_axis
        As for `fasun`.

    Returns
    -------
    spectra : (n_subsets · c, p) array
        Pixels of the image, sorted by class, in the type and on the device of `image`.
    labels : (n_subsets · c,) numpy.ndarray of int
        From 0 for the brightest class to c − 1, as `Unmixing.class_abundances` takes them. The
        classes may differ in size.
    """
    c = _checks.integer("n_classes", n_classes, 1)
    _checks.size("n_classes", c, "ask for fewer", _checks.MAX_ENDMEMBERS)
    subsets = _checks.integer("n_subsets", n_subsets, 1)
    _checks.size("n_subsets", subsets, "ask for fewer", _MAX_SUBSETS)
    rng = np.random.default_rng(_checks.integer("seed", seed, 0))
    with open_call(image, None, None, Options(valid=valid, band_axis=band_axis)) as call:
        if c > call.scene.n_bands:
            raise ValueError(
                f"n_classes={c} is more than the image's {call.scene.n_bands} bands; ask for fewer"
            )
        Y = call.sample(subsets * _MAX_SUBSET_PIXELS)
        nonzero = rng.permutation(np.flatnonzero(Y.any(axis=1)))
        if len(nonzero) < subsets * c:
            raise ValueError(
                f"{subsets} subsets of {c} classes need {subsets * c} pixels, but only "
                f"{len(nonzero)} are usable and not zero; lower n_subsets, or leave zero pixels "
                "out with valid="
            )
        vertices = [
            subset[_vca.vertices(Y[subset].astype(float), c, rng)]
            for subset in np.array_split(nonzero, subsets)
        ]
        spectra = Y[np.concatenate(vertices)]
        labels = _kmeans.cluster(spectra.astype(float), c, rng)
        # The numbers that k-means gives the classes are arbitrary, so renumber them by brightness.
        brightness = np.bincount(labels, spectra.sum(axis=1, dtype=float)) / np.bincount(labels)
        labels = np.argsort(np.argsort(-brightness, stable=True))[labels]
        order = np.argsort(labels, stable=True)
        return call.to_output(spectra[order], "atom", "band"), labels[order]
