"""What `cover` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from funmix_core._base._typing import Array
from funmix_core._results._storage import Storable, scalar

_MAPS = ("fractions", "uncertainty", "brightness", "rmse")


@dataclass(frozen=True, eq=False, kw_only=True)
class Cover(Storable):
    """The fraction of each class in each pixel.

    The maps have the image's type and device, and NaN at the pixels left out. With ``band_axis=0``
    the class axis comes first.

    Attributes
    ----------
    fractions : (..., c) array
        Non-negative and summing to one. Shade is shared out among the classes.
    classes : (c,) numpy.ndarray
        The labels, in sorted order.
    uncertainty : (..., c) array
        A rough standard error of each fraction. It cannot see a material that the library lacks.
    brightness : (...) array
        The pixel over its mixture of atoms: about 1 in the light that the library was measured in,
        and less in shade.
    rmse : (...) array
        Root mean square residual of each pixel, in the image's units.
    intimate : bool
        Whether the scene was found to be a mixture of powders, and was unmixed as albedo.
    band_axis : {-1, 0}
        The layout of the arrays.
    """

    fractions: Array
    classes: np.ndarray
    uncertainty: Array
    brightness: Array
    rmse: Array
    intimate: bool = False
    band_axis: int = -1

    _kind = "cover"

    def __repr__(self) -> str:
        return f"Cover(fractions={tuple(self.fractions.shape)}, classes={self.classes!r})"

    def _members(self) -> dict[str, Any]:
        scalars = {"intimate": bool(self.intimate), "band_axis": int(self.band_axis)}
        return {name: getattr(self, name) for name in (*_MAPS, "classes")} | scalars

    @classmethod
    def _fields(cls, members: dict[str, Any]) -> dict[str, Any]:
        axis, classes = scalar(members, "band_axis", "i", (-1, 0)), members["classes"]
        maps, pixels = {name: members[name] for name in _MAPS}, members["rmse"].shape
        shape = (*pixels, *classes.shape) if axis else (*classes.shape, *pixels)
        agree = classes.ndim == 1 and [x.shape for x in maps.values()] == [shape] * 2 + [pixels] * 2
        if not agree or any(x.dtype.kind != "f" for x in maps.values()):
            raise ValueError("the shapes or types of its arrays do not agree")
        intimate = scalar(members, "intimate", "b")
        return {**maps, "classes": classes, "intimate": intimate, "band_axis": axis}
