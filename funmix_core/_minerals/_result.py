"""What `minerals` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._storage import Storable, scalar

_ARRAYS = ("classes", "best", "depth", "fit", "wavelengths", "observed", "reference")
_OPTIONAL_ARRAYS = ("vegetation", "feature_centres")
_CLASSES_SHOWN = 6
"""The most classes in a `repr`, which keeps it to a line or two."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Minerals(Storable):
    """The minerals whose absorption features each pixel shows.

    The maps have the image's type and device. Their axis of length 2 lies along `band_axis`, which
    is the last axis in the shapes below. In results stored before they existed, `vegetation` and
    `feature_centres` are None.

    Attributes
    ----------
    classes : (c,) numpy.ndarray
        The labels, in sorted order.
    best : (..., 2) int32 array
        The indices in `classes` of the first and the second mineral. −1 is none, and marks the
        pixels left out too. ``numpy.append(classes, "none")[best]`` gives names.
    depth : (..., 2) array
        The band depth of the absorption feature that gave each one's name, relative to the
        continuum; 0 for none, and NaN at the pixels left out. **It is no fraction of area or
        mass**: grain size changes it as much as the amount does, and minerals without such
        features, such as quartz, go unseen.
    fit : (...) array
        The fraction of the squared norm of the pixel's absorption features that those minerals
        explain, from 0 to 1. For an unclassified pixel, it is that of the best candidate.
    vegetation : (...) array
        1 where a pixel has no mineral because it shows plants, 0 elsewhere, and NaN at the pixels
        left out. Such a pixel has an NDVI above 0.3, or its features match a plant's best. It is 0
        throughout for a library that has no common clay, carbonate or the like, and that has
        spectra which would themselves be vegetation, as some pigments would.
    wavelengths : (q,) numpy.ndarray
        The bands that were used, in nm and ascending.
    observed, reference : (c, q) numpy.ndarray
        For a check by eye, from a sample of 4,000 pixels: the mean of those with each first
        mineral, and the library spectrum that most of them matched. NaN if the sample had none.
    feature_centres : (c,) numpy.ndarray
        The nm at which `depth` is taken for that library spectrum, or NaN likewise.
    shift : float
        The nm that were added to the given wavelengths.
    band_axis : int
        The axis of the image that held its bands. It is −1 for a dimension that was found by name.
    """

    classes: np.ndarray
    best: Array
    depth: Array
    fit: Array
    wavelengths: np.ndarray
    observed: np.ndarray
    reference: np.ndarray
    vegetation: Array | None = None
    feature_centres: np.ndarray | None = None
    shift: float = 0.0
    band_axis: int = -1

    _kind = "minerals"

    def __repr__(self) -> str:
        # The maps may be lazy or on a device, so the names come from the sample.
        found = self.classes[np.isfinite(self.observed).any(axis=1)].tolist()
        names = _checks.listing(map(repr, found), _CLASSES_SHOWN)
        text = f"best={tuple(self.best.shape)}, {len(self.classes)} classes, found=[{names}]"
        return f"Minerals({text}, shift={self.shift:g})" if self.shift else f"Minerals({text})"

    def _members(self) -> dict[str, Any]:
        scalars = {"shift": float(self.shift), "band_axis": int(self.band_axis)}
        arrays = {name: getattr(self, name) for name in (*_ARRAYS, *_OPTIONAL_ARRAYS)}
        return {name: x for name, x in arrays.items() if x is not None} | scalars

    @classmethod
    def _fields(cls, members: dict[str, Any]) -> dict[str, Any]:
        band_axis = scalar(members, "band_axis", "i")
        arrays = {name: members[name] for name in _ARRAYS}
        arrays |= {name: members[name] for name in _OPTIONAL_ARRAYS if name in members}
        c = arrays["classes"].size
        q = arrays["wavelengths"].size
        pixel_shape = arrays["fit"].shape
        pair_shape = arrays["best"].shape
        shapes = {
            "classes": (c,),
            "best": pair_shape,
            "depth": pair_shape,
            "fit": pixel_shape,
            "vegetation": pixel_shape,
            "feature_centres": (c,),
            "wavelengths": (q,),
            "observed": (c, q),
            "reference": (c, q),
        }
        shapes_agree = all(x.shape == shapes[name] for name, x in arrays.items())
        shapes_agree &= _checks.is_layered(pair_shape, pixel_shape, 2, band_axis)
        best = arrays["best"]
        if not shapes_agree or best.dtype.kind != "i" or best.min() < -1 or best.max() >= c:
            raise ValueError("the shapes or types of its arrays do not agree")
        return arrays | {"shift": scalar(members, "shift", "f"), "band_axis": band_axis}
