"""What `cover` returns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from funmix_backends._dynamo import outside_graph
from funmix_core import _legacy
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import open_call
from funmix_core._call._labels import _stored
from funmix_core._call._labels._arguments import Fitted
from funmix_core._call._labels._bands import BandLabels
from funmix_core._call._options import Options
from funmix_core._call._storage import Storable, scalar
from funmix_core._cover._predict import predict_maps
from funmix_core._cover._stored_model import KEYS, check_stored, from_stored

_CLASS_MAPS = ("fractions", "uncertainty")
_MAPS = (*_CLASS_MAPS, "brightness", "rmse", "unmodelled")

_CLASSES_SHOWN = 6
"""The most classes in a `repr`, which keeps it to a line or two."""


class Validation(NamedTuple):
    """How the fractions of a `Cover` compare with those measured at k plots.

    A class that the plots did not measure has NaN in every array and every figure.

    Attributes
    ----------
    measured : (k, c) numpy.ndarray
        For the plots that were usable, scaled to sum to one if all classes were measured.
    estimated : (k, c) numpy.ndarray
        For each plot, with a correction that was fitted to the others.
    uncorrected : (k, c) numpy.ndarray
        From the library alone.
    corrected : bool
        False if the plots were too few or did not help. Then `estimated` is `uncorrected`.
    """

    measured: np.ndarray
    estimated: np.ndarray
    uncorrected: np.ndarray
    corrected: bool

    @property
    def plots(self) -> int:
        """The number of plots, k."""
        return len(self.measured)

    @property
    def error(self) -> np.ndarray:
        """The mean absolute leave-one-out error of each class, (c,)."""
        return np.abs(self.estimated - self.measured).mean(axis=0)

    @property
    def bias(self) -> np.ndarray:
        """The mean of `estimated` minus `measured`, (c,)."""
        return (self.estimated - self.measured).mean(axis=0)

    @property
    def uncorrected_error(self) -> np.ndarray:
        """`error` without the correction, (c,)."""
        return np.abs(self.uncorrected - self.measured).mean(axis=0)

    @property
    def uncorrected_bias(self) -> np.ndarray:
        """`bias` without the correction, (c,)."""
        return (self.uncorrected - self.measured).mean(axis=0)

    def __repr__(self) -> str:
        names = "error", "bias", "uncorrected_error", "uncorrected_bias"
        values = {name: getattr(self, name).round(3).tolist() for name in names}
        figures = ", ".join(f"{name}={_short_list(x)}" for name, x in values.items())
        return f"Validation(plots={self.plots}, corrected={self.corrected}, {figures})"


@dataclass(frozen=True, eq=False, kw_only=True)
class Cover(Storable):
    """The fraction of each class in each pixel.

    The maps have the image's type and device, and NaN at the pixels left out. The classes lie
    along `band_axis`, which is the last axis in the shapes below. In results stored before they
    existed, `unmodelled` and `atoms_used` are None.

    Attributes
    ----------
    fractions : (..., c) array
        Non-negative and summing to one. Shade is divided among the classes in proportion.
    classes : (c,) numpy.ndarray
        The labels, in sorted order.
    uncertainty : (..., c) array
        The half-width of a 68% interval about each fraction. Without plots, that coverage holds on
        average over scenes; plots calibrate it for this scene.
    brightness : (...) array
        The factor by which the pixel is brighter than its mixture of atoms. It is about 1 in the
        light that the library was measured in, and less in shade.
    rmse : (...) array
        Root mean square residual of the best mixture of the library, in the image's units.
    unmodelled : (...) array
        1 where that residual is over a tenth of the pixel, so that the fractions mean little, and
        0 elsewhere. Dark pixels are allowed more, for their noise.
    validation : Validation or None
        The errors at the plots, if there were any.
    atoms_used : (m,) numpy.ndarray of bool
        False for the atoms that were pruned from a large library, and for spectra of shade.
    intimate : bool
        Whether the scene was unmixed in single-scattering albedo, as intimate mixtures such as
        powders are. The fractions are then of the grains' cross-section, not of weight, and
        `uncertainty` leaves that difference out.
    band_axis : int
        The axis of the image that held its bands. It is −1 for a dimension that was found by name.
    """

    fractions: Array
    classes: np.ndarray
    uncertainty: Array
    brightness: Array
    rmse: Array
    unmodelled: Array | None = None
    validation: Validation | None = None
    atoms_used: np.ndarray | None = None
    intimate: bool = False
    band_axis: int = -1
    _model: dict[str, np.ndarray] | None = None  # a `CoverModel`; see `_stored_model`
    _library: Array | None = None  # the atoms used, in the image's layout and with its band labels
    _band_labels: BandLabels = ()

    _kind = "cover"

    def __repr__(self) -> str:
        text = f"fractions={tuple(self.fractions.shape)}, "
        text += f"classes={_short_list(self.classes.tolist())}"
        if self.intimate:
            text += ", intimate=True"
        if self.validation is not None:
            text += f", validated at {self.validation.plots:,} plots"
        if (used := self.atoms_used) is not None and not used.all():
            text += f", pruned to {used.sum():,} of {len(used):,} atoms"
        return f"Cover({text})"

    @outside_graph
    def apply(
        self,
        image: Array,
        *,
        backend: str | None = None,
        device: Any = None,
        dtype: Any = None,
        valid: Array | None = None,
    ) -> Cover:
        """Treat another image, such as a tile or a date, exactly as this one was treated.

        Nothing is learnt anew, so each pixel's values depend on that pixel alone.

        Parameters
        ----------
        image : (..., p) array_like
            On the same bands and scale, and in the same layout. Labelled bands may be in any order,
            if the first image or the library had labels.
        backend, device, dtype, valid
            As for `fasun`.

        Returns
        -------
        Cover
            With the maps of `image`, and all else of this result. The maps are NaN at pixels left
            out, even if that is all of them.
        """
        if self._model is None:
            raise ValueError(_legacy.COVER_WITHOUT_MODEL)
        axis = self.band_axis
        options = Options(backend=backend, device=device, dtype=dtype, valid=valid, band_axis=axis)
        with open_call(
            image,
            self._library,
            "library",
            options,
            fitted=self._fitted(),
            allow_empty=True,
            skip_zero=True,
            passes=1,
        ) as call:
            model = from_stored(self._model)
            maps = predict_maps(call, model, self.classes, self.intimate, check_image=True)
        return replace(self, **maps)

    def _fitted(self) -> Fitted:
        return Fitted(self._library, self._band_labels)

    def _members(self) -> dict[str, Any]:
        members = {name: getattr(self, name) for name in (*_MAPS, "classes")}
        members |= {"intimate": bool(self.intimate), "band_axis": int(self.band_axis)}
        members |= {"atoms_used": self.atoms_used, "library": self._library}
        members |= {f"model_{key}": x for key, x in (self._model or {}).items()}
        bands = self._fitted().band_labels(-1 if self.band_axis else 0)
        members |= _stored.to_members("band_labels", bands)
        members |= self.validation._asdict() if self.validation else {}
        return {name: x for name, x in members.items() if x is not None}

    @classmethod
    def _fields(cls, members: dict[str, Any]) -> dict[str, Any]:
        band_axis = scalar(members, "band_axis", "i")
        classes = members["classes"]
        model = {key: members[f"model_{key}"] for key in KEYS.values() if f"model_{key}" in members}
        absent = _legacy.maps_absent_from_cover(members)
        maps = {name: members[name] for name in _MAPS if name not in absent}
        all_floats = all(x.dtype.kind == "f" for x in (*maps.values(), *model.values()))
        if not (_shapes_agree(maps, classes, band_axis) and all_floats):
            raise ValueError("the shapes or types of its arrays do not agree")

        fields = maps | {"classes": classes, "band_axis": band_axis}
        fields["intimate"] = scalar(members, "intimate", "b")
        if model:
            library = members["library"]
            fields["_model"] = model
            fields["_library"] = library
            fields["atoms_used"] = members["atoms_used"].astype(bool)
            library = library if band_axis else library.T
            check_stored(model, library, len(classes))
            fields["_band_labels"] = _stored.from_members(members, "band_labels", library.shape[1])
        if "measured" in members:
            fields["validation"] = _read_validation(members, classes)
        return fields


def _shapes_agree(maps: dict[str, np.ndarray], classes: np.ndarray, band_axis: int) -> bool:
    """Tell whether all maps have the same pixels, and those of classes have one layer a class."""
    pixel_shape = maps["rmse"].shape
    return classes.ndim == 1 and all(
        _checks.is_layered(x.shape, pixel_shape, len(classes), band_axis)
        if name in _CLASS_MAPS
        else x.shape == pixel_shape
        for name, x in maps.items()
    )


def _short_list(values: list[Any]) -> str:
    return f"[{_checks.listing(map(repr, values), _CLASSES_SHOWN)}]"


def _read_validation(members: dict[str, Any], classes: np.ndarray) -> Validation:
    """Return the validation among the members of a saved file, or raise if it is damaged."""
    names = "measured", "estimated", "uncorrected"
    arrays = np.stack([members[name] for name in names], dtype=float)
    if arrays.shape[2:] != classes.shape:
        raise ValueError("its plots do not have its classes")
    measured, estimated, uncorrected = arrays
    return Validation(measured, estimated, uncorrected, scalar(members, "corrected", "b"))
