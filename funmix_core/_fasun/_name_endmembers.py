"""The identification of each endmember's minerals, from the mean of its purest pixels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeVar

import numpy as np

from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import open_call
from funmix_core._call._options import Options
from funmix_core._fasun._identify._api import pixels_used
from funmix_core._fasun._result import Unmixing, require_unmixing
from funmix_core._fcls._predict import abundances_of
from funmix_core._minerals._arguments import Query
from funmix_core._minerals._fit import prepare
from funmix_core._minerals._names import COMMON_MINERALS

Result = TypeVar("Result", bound=Unmixing)

_SAMPLE_SIZE = 50_000
"""The pixels among which each endmember's purest are looked for. A round value."""
_PURITY_EXPONENT = 8
"""A pixel is weighted by its abundance to this power. Chosen by trial.

An abundance of 0.9 then counts about 100 times as much as one of 0.5.
"""
_MIN_DEPTH = 0.02
"""A shallower feature may come from the other endmembers in those pixels. Chosen by trial."""
_EPSILON = 1e-12
"""Prevents a division by zero for an endmember that no pixel uses."""


@outside_graph
def name_endmembers(
    image: Array,
    library: Array,
    result: Result,
    classes: Sequence[Any] | Array,
    wavelengths: Array,
    *,
    only: Iterable[Any] | None = None,
    common: Iterable[Any] = COMMON_MINERALS,
    shift: float | Literal["auto"] = 0,
    valid: Array | None = None,
) -> Result:
    """Name each endmember by the absorption features of its purest pixels, as `minerals` would.

    On real rock an endmember is a blend of library spectra that fit its brightness and slope, and
    these say nothing of its minerals. The work is done on the host, on up to 50,000 pixels.

    Parameters
    ----------
    image : (..., p) array_like
    library : (m, p) array_like
        Those that `result` was fitted to, in the same layout.
    result : Unmixing
    classes, wavelengths, only, common, shift
        As for `minerals`.
    valid : (...) bool array_like, optional
        As for `identify`.

    Returns
    -------
    Unmixing
        `result` with its `minerals`, which `material_names` and the figures then use.
    """
    require_unmixing(result)
    image = _checks.as_image(image, "numpy")
    valid = pixels_used(image, result) if valid is None else valid
    options = Options(backend="numpy", valid=valid, band_axis=result.band_axis)
    with open_call(
        image, library, "library", options, fitted=result._fitted(), skip_zero=True, passes=1
    ) as call:
        prepared = prepare(call, Query(classes, wavelengths, only, common, shift), _SAMPLE_SIZE)
    found = prepared.match(_purest_means(prepared.sample, result))

    # These have a row for each endmember, and columns for its first and its second mineral.
    # A plant has a negative index, but no depth, so the name that it gets here is not kept.
    class_index = np.maximum(prepared.class_index(np.transpose(found.atoms)), 0)
    names = prepared.classes[class_index].astype(str)
    deep_enough = np.transpose(found.depths) > _MIN_DEPTH
    minerals = (tuple(pair[keep].tolist()) for pair, keep in zip(names, deep_enough, strict=True))
    return replace(result, minerals=tuple(minerals))


def _purest_means(pixels: np.ndarray, result: Unmixing) -> np.ndarray:
    """Return for each endmember a mean (r, p) of the pixels (n, p), weighted towards its purest.

    An endmember that no pixel uses gets a mean of zero, which is left unclassified.
    """
    E = _checks.on_host(result.endmembers)
    E = E if result.band_axis else E.T
    A = abundances_of(pixels, E, None, fitted_bands=(), normalize=result.normalize)
    weights = A.T.astype(float) ** _PURITY_EXPONENT
    return weights @ pixels / (weights.sum(axis=1, keepdims=True) + _EPSILON)
