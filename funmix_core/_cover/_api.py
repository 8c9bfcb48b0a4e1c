"""The function `cover`. The docstring of `funmix_core._cover` states its algorithm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._messages import DataWarning, remedy, warn
from funmix_core._base._typing import Array
from funmix_core._call._call import Call, open_call
from funmix_core._call._labels._arguments import on_atoms
from funmix_core._call._options import Options
from funmix_core._cover._fit import calibrate
from funmix_core._cover._kernels.fractions import from_library
from funmix_core._cover._library import without_shade
from funmix_core._cover._nnls import HOST
from funmix_core._cover._plot_checks import check_plots
from funmix_core._cover._plots import correct_with_plots
from funmix_core._cover._predict import predict_maps
from funmix_core._cover._result import Cover
from funmix_core._cover._stored_model import from_stored, to_stored

# Round limits on the cost of calibration, which factorises matrices of atoms × bands and of
# bands × bands.
MAX_ATOMS = 5000
MAX_BANDS = 5000

_SAMPLE_SIZE = 1000
"""The most pixels that calibrate the model. With 400, the errors on measured sets are the same."""
_MIN_SAMPLE_SIZE = 250
"""If the first pass finds fewer usable pixels, another pass draws this many. Not derived."""
_OVERSAMPLING = 4
"""The first pass draws this many times the sample, since it cannot know how many are masked.

Even a scene that is 95% masked then needs no second pass.
"""


@outside_graph
def cover(
    image: Array,
    library: Array,
    classes: Sequence[Any] | Array,
    *,
    plots: tuple[Array, Array] | None = None,
    intimate: bool | None = None,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    valid: Array | None = None,
    band_axis: int | str = -1,
) -> Cover:
    """Find the fraction of each class in each pixel, from a library with several spectra a class.

    Each pixel is a non-negative mixture of any of the library's spectra (its atoms), in any amount
    of shade. A sample of up to 1,000 pixels is fitted first, and its residuals measure how well the
    library matches the scene. After that, each pixel is treated alone. To treat further tiles or
    dates in exactly the same way, use `Cover.apply`. There is nothing to tune.

    If the spectra are linearly independent and fewer than the bands, exact mixtures of them are
    returned to within 0.001.

    Parameters
    ----------
    image : (..., p) array_like
        Of any type that `fasun` takes. Pixels that are all zero are left out too.
    library : (m, p) array_like
        At most 5,000 spectra on the image's bands. It needs no spectrum of shade. Its scale matters
        only to `brightness`, and for intimate mixtures. With over 300 spectra, those that are
        mixtures of others in their class are pruned; see `Cover.atoms_used`.
    classes : (m,) array_like
        The class of each atom, as names or numbers. A Series or a DataArray is matched to the
        labels of the library's atoms, if it has any.
    plots : ((k, p) array_like, (k, c) array_like), optional
        The image's spectra at places whose fractions were measured, and those fractions. A row is
        a plot, whatever `band_axis` is. In a DataFrame or a DataArray, the bands, the classes and
        the plots are matched by their labels. Plain fractions are in the order of
        ``numpy.unique(classes)``. Eight or more plots scale the uncertainty, and correct the
        fractions if that lowers their leave-one-out error; see `Cover.validation`. A class that
        was not measured is a column of NaN, or is absent from the labels. The others then need not
        sum to one, and the unmeasured classes share the rest of each pixel in proportion to their
        fractions from the library.
    intimate : bool, optional
        Whether to unmix in single-scattering albedo, as suits intimate mixtures such as powders.
        That needs reflectance from 0 to 1. By default it is done if it fits the scene far better.
        **The fractions of a powder are of the grains' cross-section, not of weight**, and their
        uncertainty leaves that difference out: fine or light grains count for more than they weigh.
    backend, device, dtype, valid, band_axis
        As for `fasun`.

    Returns
    -------
    Cover
        With fractions (..., c), in the order of ``numpy.unique(classes)``.

    Warns
    -----
    DataWarning
        If the image seems to hold fill values, the library explains it poorly or holds shade, or
        the plots are too few, do not help, or lie in one kind of ground.

    Examples
    --------
    >>> import funmix_core as fx
    >>> library = [[0.1, 0.5, 0.2], [0.1, 0.4, 0.1], [0.3, 0.3, 0.4]]
    >>> found = fx.cover([0.1, 0.2, 0.15], library, ["grass", "grass", "road"])
    >>> found.fractions.round(1), round(float(found.brightness), 1)
    (array([0.5, 0.5]), 0.5)
    """
    if not (intimate is None or isinstance(intimate, bool | np.bool_)):
        raise TypeError(
            f"intimate must be True, False, or None to let the scene decide; got {intimate!r}"
        )
    intimate = None if intimate is None else bool(intimate)
    options = Options(backend=backend, device=device, dtype=dtype, valid=valid, band_axis=band_axis)
    with open_call(image, library, "library", options, skip_zero=True, passes=2) as call:
        spectra = np.asarray(call.host_spectra, float)
        n_bands = call.scene.n_bands
        fewer = remedy("use library.prune first", method="give a smaller library")
        _checks.size("atoms for cover", len(spectra), fewer, MAX_ATOMS)
        _checks.size("bands for cover", n_bands, "resample to fewer", MAX_BANDS)
        classes = on_atoms(call.labels.atoms, "classes", classes)
        names, class_index = _checks.labels("classes", classes, len(spectra))
        field_plots = None if plots is None else check_plots(plots, names, n_bands, call.labels)
        used = without_shade(spectra)
        membership = (np.arange(len(names))[:, None] == class_index[used]).astype(float)

        pixels = _draw_sample(call)
        validation = None
        with HOST.scope("float64"):
            model, intimate, kept = calibrate(pixels, spectra[used], membership, intimate)
            at_sample = from_library(HOST, model, pixels, intimate)
            _warn_of_poor_fit(float(np.median(at_sample.relative_residual)))
            if field_plots is not None:
                model, validation = correct_with_plots(model, intimate, field_plots, at_sample)
        used[used] = kept

        # The maps are made from the stored form of the model, exactly as `Cover.apply` makes them.
        stored = to_stored(model)
        return Cover(
            **predict_maps(call, from_stored(stored), names, intimate, check_image=False),
            classes=names,
            validation=validation,
            atoms_used=used,
            intimate=intimate,
            band_axis=call.scene.band_axis,
            _model=stored,
            _library=_in_image_layout(call, spectra[used]),
            _band_labels=call.labels.bands,
        )


def _draw_sample(call: Call) -> np.ndarray:
    """Check the image's values, and return a random sample (n, p) of its pixels in float64."""
    statistics = call.check_image(call.scene.statistics(sample_size=_OVERSAMPLING * _SAMPLE_SIZE))
    size = min(max(len(statistics.sample.positions), _MIN_SAMPLE_SIZE), _SAMPLE_SIZE)
    return call.scene.sample(statistics, size).Y.astype(float)


def _warn_of_poor_fit(relative_residual: float) -> None:
    if relative_residual > _checks.POOR_FIT:
        warn(
            f"the library explains the scene poorly: a typical residual is {relative_residual:.0%} "
            "of its pixel; check that the bands agree, drop noisy ones, and add the scene's "
            "materials",
            DataWarning,
        )


def _in_image_layout(call: Call, spectra: np.ndarray) -> Array:
    """Return spectra (m, p) on the host, in the image's layout and with its band labels."""
    axis = -1 if call.scene.band_axis else 0
    return call.labels.wrap(np.moveaxis(spectra, -1, axis), ("atom", "band"), axis, {})
