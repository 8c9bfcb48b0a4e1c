"""The function `minerals`. The docstring of `funmix_core._minerals` states its algorithm."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np

from funmix_backends import move
from funmix_backends._dynamo import outside_graph
from funmix_core._base._typing import Array
from funmix_core._call._call import open_call
from funmix_core._call._options import Options
from funmix_core._minerals._arguments import Query
from funmix_core._minerals._fit import Prepared, prepare
from funmix_core._minerals._kernels.matching import Match, estimate
from funmix_core._minerals._names import COMMON_MINERALS
from funmix_core._minerals._result import Minerals
from funmix_core._minerals._unclassified import warn_if_mostly_unclassified
from funmix_core._scene._scene import PixelFunction

_SAMPLE_SIZE = 4000
"""The pixels for the mean spectra. A mineral that covers 0.5% of the scene has 20 of them."""
_VALUES_PER_ATOM = 2
"""The arrays of pixels × atoms for which a block of pixels is sized. Chosen by trial.

The search holds a few times as many, but on NumPy only for a slice of the block at a time.
"""
_MAP_WIDTHS = (2, 2, 1, 1)
"""The values that a pixel has in `best`, `depth`, `fit` and `vegetation`."""


@outside_graph
def minerals(
    image: Array,
    library: Array,
    classes: Sequence[Any] | Array,
    wavelengths: Array,
    *,
    only: Iterable[Any] | None = None,
    common: Iterable[Any] = COMMON_MINERALS,
    shift: float | Literal["auto"] = 0,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    valid: Array | None = None,
    band_axis: int | str = -1,
) -> Minerals:
    """Identify the one or two minerals whose absorption features each pixel shows.

    Brightness and slope are ignored, and a pixel's answer does not depend on the rest of the scene.
    Featureless rock, water and noise are left unclassified. Green and dry vegetation gets no
    mineral, whether or not the library has plants; see `Minerals.vegetation`. Residues of carbon
    dioxide near 2000 nm are ignored. A library of plastics or pigments works as well.

    Parameters
    ----------
    image : (..., p) array_like
        Reflectance from 0 to 1, of any type that `fasun` takes. Pixels that are all zero are left
        out too.
    library : (m, p) array_like
        At most 5,000 spectra of reflectance on the image's bands.
    classes : (m,) array_like
        The mineral of each spectrum of the library; see `funmix_core.library.mineral_names`. Iron
        oxides, quartz, feldspars and others without vibrational features are known by these names,
        and are never identified by the features of the clay in their samples.
    wavelengths : (p,) array_like
        Band centres in nm or µm, in any order. Those from 2000 to 2450 nm matter most. They
        are matched to the labels of the bands, if there are any.
    only : iterable, optional
        The classes that may be identified, in any letter case.
    common : iterable
        The classes that are preferred to others that fit about as well; by default
        `funmix_core.library.COMMON_MINERALS`. With ``()`` none is preferred.
    shift : float or "auto"
        The nm to add to the image's wavelengths, if they are known to be off. "auto" takes the
        shift that would otherwise be warned of, so that the answer does depend on the scene.
    backend, device, dtype, valid, band_axis
        As for `fasun`. The spectra are compared in float32, whatever the dtype of the results.

    Returns
    -------
    Minerals
        With `best` and `depth` (..., 2), and `fit` and `vegetation` (...).

    Raises
    ------
    ValueError
        If there are too few close bands to show an absorption feature, as with Sentinel-2.

    Warns
    -----
    DataWarning
        If the wavelengths seem to be off, or lack the range in which minerals are told apart, or
        if most of the scene gets no mineral.

    Examples
    --------
    >>> import numpy as np, funmix_core as fx
    >>> w = np.arange(2000, 2450, 10)
    >>> clay, lime = (0.6 - 0.2 * np.exp(-(((w - at) / 20) ** 2)) for at in (2205, 2335))
    >>> found = fx.minerals([0.1 + 0.3 * lime, w / 9000], [clay, lime], ["clay", "lime"], w)
    >>> found.best
    array([[ 1, -1],
           [-1, -1]], dtype=int32)
    """
    options = Options(backend=backend, device=device, dtype=dtype, valid=valid, band_axis=band_axis)
    with open_call(image, library, "library", options, skip_zero=True, passes=2) as call:
        scene = call.scene
        scene.check_map_size("values in the maps", sum(_MAP_WIDTHS))
        prepared = prepare(call, Query(classes, wavelengths, only, common, shift), _SAMPLE_SIZE)
        at_sample = prepared.match(prepared.sample)
        warn_if_mostly_unclassified(prepared, at_sample)
        observed, reference, centres = _class_spectra(prepared, at_sample)
        arrays = tuple(move(x, call.backend, "float32") for x in prepared.model)
        values_per_pixel = _VALUES_PER_ATOM * len(prepared.atoms)
        function = PixelFunction(estimate, arrays, {}, _MAP_WIDTHS, values_per_pixel, indices=1)
        best, depth, fit, vegetation = scene.map(function).maps
        return Minerals(
            classes=prepared.classes,
            best=call.to_output(best, "pixel", "rank", dtype="int32"),
            depth=call.to_output(depth, "pixel", "rank"),
            fit=call.to_output(fit[..., 0], "pixel"),
            vegetation=call.to_output(vegetation[..., 0], "pixel"),
            wavelengths=prepared.wavelengths,
            observed=observed,
            reference=reference,
            feature_centres=centres,
            shift=prepared.shift,
            band_axis=scene.band_axis,
        )


def _class_spectra(prepared: Prepared, found: Match) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a result's `observed`, `reference` and `feature_centres`, from the sample's match."""
    classified = found.depths[0] > 0
    class_index = np.where(classified, prepared.class_index(found.atoms[0]), -1)

    observed = np.full((len(prepared.classes), prepared.sample.shape[1]), np.nan)
    reference = observed.copy()
    centres = np.full(len(prepared.classes), np.nan)
    for k in np.unique(class_index[classified]):
        members = class_index == k
        atom = np.bincount(found.atoms[0][members]).argmax()
        feature = np.bincount(found.feature[members & (found.atoms[0] == atom)]).argmax()
        observed[k] = prepared.sample[members].mean(axis=0, dtype=float)
        reference[k] = prepared.atoms[atom]
        centres[k] = prepared.centres[feature]
    bands = prepared.filters.bands
    return observed[:, bands], reference[:, bands], centres
