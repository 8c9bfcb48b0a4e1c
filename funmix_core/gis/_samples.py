"""The spectra under features: a library from labelled ones, and plots from measured ones."""

import os
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import DataWarning
from .._base._checks import listing
from .._base._messages import warn
from ..io import Decision, Image, Library, Matched
from ..io._formats._vector import has_features, has_spectra
from ..io._records import decision
from ._attributes import classes_of, fractions_of
from ._footprints import Footprints, Layer, as_features, count_runs_over, counting, locate, report

# The published libraries that cover was measured on have tens of spectra to a class, and its time
# grows with their number.
_PER_CLASS = 40
_MOST = 5000  # spectra that cover takes
_PER_FEATURE = 400  # pixels that are looked at; their mean is known to a twentieth of their spread
_READ_PIXELS = 4096  # wanted pixels that lie within this many are read together


class Plots(NamedTuple):
    """What ``cover`` takes as ``plots=``.

    Attributes
    ----------
    pixels : ndarray, shape (k, q)
        The spectrum of each plot.
    fractions : ndarray, shape (k, c)
        Its measured fractions, which sum to one. If some classes were not measured, their columns
        are NaN, and the others sum to at most one.
    """

    pixels: NDArray[Any]
    fractions: NDArray[Any]

    def __repr__(self) -> str:
        return f"Plots(pixels={self.pixels.shape}, fractions={self.fractions.shape})"


def sample_library(
    training: Layer,
    image: Image,
    matched: Matched,
    *,
    class_column: str | None = None,
    valid: Any = None,
) -> Library:
    """Make a library of the pixels under labelled points or polygons.

    A class gets about 40 pixels, spread evenly over its features and within each; up to 5,000
    features give at least one. Each is taken to be pure, so draw polygons well inside their
    material. A pixel is taken once, and not at all if features of two classes have it.

    Parameters
    ----------
    training : path-like or Features
        The features, in any CRS.
    image : io.Image
        The image, which has the map.
    matched : io.Matched
        Its reflectance, as from ``io.match(image, None)``.
    class_column : str, optional
        The attribute that gives the classes; by default one with a name such as ``class``.
    valid : (rows, cols) array_like of bool, optional
        The pixels that may be taken.

    Returns
    -------
    io.Library
        On the q bands of `matched`. A spectrum's name has its class, row and column, from 0.

    Warns
    -----
    DataWarning
        If a feature or a class gives no pixel, classes share pixels, or the file has no CRS.
    """
    features = as_features(training)
    notes = list[Decision]()
    column, labels = classes_of(features, class_column, notes)
    report(features, labels == "", f"features left out, which have no {column}")
    found = locate(features, image)
    quota, names = np.zeros(len(labels), int), set(labels.tolist()) - {""}
    for name in names:
        own = np.flatnonzero((labels == name) & (found.pixels > 0))
        _, some = _evenly(np.array([len(own)]), np.array([max(_MOST // len(names), 1)]))
        quota[own[some]] = -(-_PER_CLASS // max(len(own), 1))
    spare = (quota == 0) & (labels != "") & (found.pixels > 0)
    report(features, spare, f"features left out, since a library has at most {_MOST:,} spectra")
    # Many more are looked at than are needed, since some may be no-data.
    picks = _spread(found, np.minimum(_PER_FEATURE, 10 * quota))
    spectra, usable = _read(matched, picks, valid)
    masked = (np.bincount(picks.feature, usable, len(labels)) == 0) & (quota > 0)
    shared = _in_other_classes(picks, found, labels, image.data.shape[1])
    sharing = np.bincount(picks.feature, shared, len(labels)) > 0
    report(features, sharing, "features that share pixels with another class, which are left out")
    usable &= ~shared
    firsts = np.unique(np.column_stack([picks.row, picks.column]), axis=0, return_index=True)[1]
    usable &= np.isin(np.arange(len(usable)), firsts)
    counts = np.bincount(picks.feature[usable], minlength=len(labels))
    feature, place = _evenly(counts, quota)
    taken = np.flatnonzero(usable)[(np.cumsum(counts) - counts)[feature] + place]
    report(features, masked, "features left out, whose pixels are no-data or masked")
    classes = labels[feature].tolist()
    if not classes:
        raise ValueError(
            f"{features.source} has no labelled feature on a pixel that has data and only one "
            "class; move them to where one material fills whole pixels"
        )
    if lost := sorted(names - set(classes)):
        warn(f"{features.source}: no pixel, and so no map, for {listing(lost)}", DataWarning)
    places = map("{} r{} c{}".format, classes, picks.row[taken], picks.column[taken])
    tally = listing(f"{name} {count}" for name, count in sorted(Counter(classes).items()))
    message = (
        f"The library is {len(classes):,} pixels under {np.count_nonzero(counts):,} features, with "
        f"classes from '{column}': {tally}."
    )
    notes.append(decision("library classes", message, "class_column"))
    return Library(
        spectra[taken], tuple(places), matched.wavelengths, tuple(classes), decisions=tuple(notes)
    )


def sample_plots(
    plots: Layer, image: Image, matched: Matched, classes: Sequence[Any], *, valid: Any = None
) -> Plots:
    """Pair the measured fractions of field plots with their spectra in an image.

    A polygon's spectrum is the mean of its pixels. A plot is left out if under half of it has data.

    Parameters
    ----------
    plots : path-like or Features
        Points or polygons in any CRS, with a fraction or a percentage for some or all of the
        classes, each in an attribute named after it, such as ``soil``, ``Soil (%)`` or
        ``frac_soil``.
    image : io.Image
        The image, which has the map.
    matched : io.Matched
        Its reflectance, on the bands of the library.
    classes : sequence
        The library's classes, which may repeat.
    valid : (rows, cols) array_like of bool, optional
        The pixels that may be taken.

    Returns
    -------
    Plots
        With the classes in the order of ``numpy.unique(classes)``. A class without an attribute
        is NaN, or 0 if the others sum to one.

    Warns
    -----
    DataWarning
        Of classes without an attribute, and of each plot that is left out: outside the image,
        without data, or with values that cannot be its fractions.
    """
    features = as_features(plots)
    fractions = fractions_of(features, np.unique(classes).tolist())
    found, n = locate(features, image), len(fractions)
    picks = _spread(found, np.full(n, _PER_FEATURE))
    spectra, usable = _read(matched, picks, valid)
    whole, used = (np.bincount(picks.feature, picks.weight * w, n) for w in (1, usable))
    seen = (used > 0) & (2 * used * found.inside >= whole)
    report(features, ~seen & (whole > 0), "plots left out, of which under half has data")
    sums = np.zeros((n, spectra.shape[1]))
    np.add.at(sums, picks.feature[usable], spectra[usable] * picks.weight[usable, None])
    kept = seen & np.isfinite(fractions).any(axis=1)
    if not kept.any():
        raise ValueError(f"{features.source} has no plot on pixels with data; give another image")
    return Plots((sums[kept] / used[kept, None]).astype(spectra.dtype), fractions[kept])


def is_training_layer(path: str | os.PathLike[str]) -> bool:
    """Tell a file for `sample_library` from one for ``io.read_library``, which holds spectra.

    Parameters
    ----------
    path : path-like
        Any file or folder.

    Returns
    -------
    bool
        True for a vector file, unless it has EnMAP-Box's profiles, or is a CSV with bands.
    """
    return has_features(path) and not has_spectra(path)


class _Picks(NamedTuple):
    """Single pixels, in the order of their features."""

    feature: NDArray[Any]
    row: NDArray[Any]
    column: NDArray[Any]
    weight: NDArray[Any]


def _evenly(counts: NDArray[Any], most: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Take up to `most` of each count, evenly. Returns the count's index, and the place in it."""
    taken = np.minimum(counts, most)
    index, k = counting(taken)
    # Equal steps could put every pick of a rectangle in one column; the golden ratio's never do.
    low, high = (step * counts[index] // taken[index] for step in (k, k + 1))
    return index, low + ((0.5 + 0.618034 * k) % 1 * (high - low)).astype(int)


def _spread(found: Footprints, most: NDArray[Any]) -> _Picks:
    """Pick up to `most` pixels of each feature."""
    runs, (feature, place) = found.runs, _evenly(found.pixels, most)
    ends = np.cumsum(runs.stop - runs.start)
    place = place + (np.cumsum(found.pixels) - found.pixels)[feature]
    run = np.searchsorted(ends, place, side="right")
    return _Picks(feature, runs.row[run], runs.stop[run] - (ends[run] - place), runs.weight[run])


def _in_other_classes(
    picks: _Picks, found: Footprints, labels: NDArray[Any], cols: int
) -> NDArray[Any]:
    """Mark the picks that a feature of another class has too, whether or not it picked them."""
    shared = np.zeros(len(picks.row), bool)
    names, classes = np.unique(labels, return_inverse=True)
    of_runs = classes[found.runs.feature]
    labelled = (names != "")[of_runs]
    for k in np.unique(classes[picks.feature]):
        own = classes[picks.feature] == k
        others = found.runs.take(labelled & (of_runs != k))
        shared[own] = count_runs_over(others, picks.row[own], picks.column[own], cols) > 0
    return shared


def _read(matched: Matched, picks: _Picks, valid: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the pixels' spectra, and which have data. Of a file, only windows are read."""
    image, row, column = matched.image, picks.row, picks.column
    if valid is not None and np.shape(valid) != image.shape[:2]:
        raise ValueError(f"valid has the shape {np.shape(valid)}; it needs {image.shape[:2]}")
    if isinstance(image, np.ndarray):
        spectra = image[row, column]
    else:
        spectra = np.empty((len(row), image.shape[2]), image.dtype)
        height, width = matched.chunk_shape(_READ_PIXELS)
        chunk = row // height * image.shape[1] + column // width
        order = np.argsort(chunk, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(chunk[order])) + 1) if len(row) else ():
            r, c = row[group], column[group]
            window = np.asarray(image[r.min() : r.max() + 1, c.min() : c.max() + 1])
            spectra[group] = window[r - r.min(), c - c.min()]
    usable = np.isfinite(spectra).all(axis=1) & spectra.any(axis=1)
    return spectra, usable if valid is None else usable & np.asarray(valid, bool)[row, column]
