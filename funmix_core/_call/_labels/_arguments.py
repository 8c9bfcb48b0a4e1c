"""Taking the labels off the arguments of a call, and putting them on its results."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from funmix_core._base import _checks
from funmix_core._call._labels import _bands, _match, _scales, _xarray
from funmix_core._call._labels._axes import (
    AxisLabels,
    as_text,
    has_axes,
    labels_along,
    oriented,
    reordered,
)
from funmix_core._call._labels._bands import BandLabels, band_labels, match_bands
from funmix_core._call._labels._wavelengths import in_nanometres, unit_in


class Fitted(NamedTuple):
    """The bands of an earlier result, in whose order an image is read."""

    spectra: Any  # its endmembers or its library, which may be a DataArray
    bands: BandLabels

    def band_labels(self, axis: int) -> BandLabels:
        """Return the stored labels, unless the spectra have others of their own along `axis`.

        They do in a result of an earlier release, and in one whose spectra have been replaced.
        """
        own = band_labels(self.spectra, axis)
        return self.bands if set(own) <= set(self.bands) else own


@dataclass(frozen=True)
class Labels:
    """What the labels of a call's image and spectra say. For plain arrays that is nothing.

    Attributes
    ----------
    bands : BandLabels
        Those of the image and then those of the spectra, all in the order of the call's bands.
    atoms : AxisLabels
        Those along the spectra.
    image : xarray.DataArray or None
        The image in the call's layout, if it is one. Only then do the results get labels.
    band_dim : hashable or None
        Its band dimension.
    is_stored : bool
        Whether the image declares a calibration, but is used in its stored units.
    """

    bands: BandLabels = ()
    atoms: AxisLabels = None
    image: Any = None
    band_dim: Any = None
    is_stored: bool = False

    @property
    def fill_values(self) -> tuple[float, ...]:
        """The values that the image declares to be no data."""
        return () if self.image is None else _scales.fill_values(self.image)

    def on_bands(self, name: str, spectra: Any, end: int = -1) -> Any:
        """Return further spectra on the call's scale, and with its bands along the axis `end`."""
        spectra = _with_bands_at(_as_table(spectra, name), end, self.band_dim, self.bands)
        spectra = _scales.decoded_spectra(spectra, end, calibrate=not self.is_stored)
        return reordered(spectra, match_bands(self.bands, band_labels(spectra, end), name), end)

    def wavelengths(self, given: Any, *, convert: bool = True) -> np.ndarray:
        """Return the argument `wavelengths` (p,) in the order of the call's bands.

        They are in nm, unless `convert` is false.
        """
        declared = unit_in(str(given.attrs.get("units", ""))) if has_axes(given) else None
        values = _checks.on_host(_checks.as_array("wavelengths", given)).astype(float)
        nanometres = in_nanometres(values, declared)
        values = nanometres if convert else values
        if values.ndim != 1 or not self.bands or len(values) != len(self.bands[0]):
            return values
        # Wavelengths are their own best labels. But they may be meant to correct those of the call.
        own = as_text(nanometres)
        order = _bands.pair_bands(self.bands, (own,))
        if order is None:
            labels = band_labels(given, 0)
            order = match_bands(self.bands, labels, "wavelengths")
            centres = _bands.centres_of(self.bands)
            if centres is not None and not _bands.has_band_labels(labels):
                _match.warn_of_position(as_text(centres), own, "wavelengths", "the image's bands")
        return values if order is None else values[order]

    def wrap(self, values: Any, dims: tuple[str, ...], axis: int, coords: Mapping[str, Any]) -> Any:
        """Label a result if the image is a DataArray.

        The last of the `dims` lies along `axis`. Among them, "pixel" stands for all the image's
        pixel dimensions, and "band" for its band dimension. Of the `coords`, those are used that
        are arrays, and belong to one of the `dims`.
        """
        if self.image is None:
            return values
        pixel_dims = [dim for dim in self.image.dims if dim != self.band_dim]
        stand_ins = {"pixel": pixel_dims, "band": [self.band_dim]}
        names = [name for dim in dims for name in stand_ins.get(dim, [dim])]
        if len(dims) == 2:
            names.insert(axis % len(names), names.pop())
        coords = {dim: x for dim, x in coords.items() if dim in dims and isinstance(x, np.ndarray)}
        return _xarray.labelled_like(self.image, values, tuple(names), coords, "pixel" in dims)


class Arguments(NamedTuple):
    """The arrays of a call without their labels, in one order of bands and of pixels."""

    image: Any
    spectra: Any
    valid: Any
    band_axis: Any  # an integer, unless the user's is not valid for a plain array
    labels: Labels


def without_labels(
    image: Any, spectra: Any, name: str, valid: Any, band_axis: Any, fitted: Fitted | None
) -> Arguments:
    """Match the spectra, which messages call `name`, and the mask to the image.

    If there is an earlier result, the image is first put in the order of its `fitted` bands.
    """
    image = _as_table(image, "image")
    spectra = _as_table(spectra, name)
    if not any(has_axes(x) or _checks.is_dataset(x) for x in (image, spectra, valid)):
        return Arguments(image, spectra, valid, band_axis, Labels(fitted.bands if fitted else ()))

    # A DataArray's bands are moved to this axis, so that its results have their layers there.
    axis = int(band_axis) if isinstance(band_axis, Integral) else -1
    end = 0 if axis == 0 else -1  # the axis of the spectra that holds their bands
    known = () if fitted is None else fitted.band_labels(end)
    if _checks.is_dataset(image):
        wanted = known or band_labels(_with_bands_at(spectra, end, None, ()), end)
        image = _xarray.stacked(image, axis, wanted)
    band_dim = None
    if _checks.is_labelled(image):
        band_dim = _band_dimension(image, band_axis, fitted)
        band_axis = _checks.band_axis(axis, image.shape)
        image = _xarray.with_dim_at(image, band_dim, band_axis)
    elif _checks.is_table(image):
        _checks.band_axis(band_axis, image.shape)
    bands = band_labels(image, axis)

    # Calibrations come first, since those for each band are in the order that the user gave.
    is_own = fitted is not None and spectra is fitted.spectra
    if not is_own:
        spectra = _scales.decoded_spectra(_with_bands_at(spectra, end, band_dim, bands), end)
    is_stored = False
    if band_dim is not None:
        image, is_stored = _scales.on_scale_of(spectra, image, band_dim)

    order = match_bands(known, bands, "image", "the bands that the result was fitted to")
    fitted_image = reordered(image, order, axis)
    given = () if is_own else band_labels(spectra, end)
    if fitted_image is not image and not (is_own or _bands.has_band_labels(given)):
        raise ValueError(
            f"image has its bands in another order than when the result was fitted, and {name} "
            "has no band labels that would tell its own order; label them, or pass the image as "
            "it was"
        )
    image = fitted_image
    bands = _joined(_bands.in_order(bands, order), known)

    order = match_bands(bands, given, name)
    spectra = reordered(spectra, order, end)
    bands = _joined(bands, _bands.in_order(given, order))
    atoms = labels_along(spectra, -1 - end)
    labels = Labels(bands, atoms, None if band_dim is None else image, band_dim, is_stored)
    valid = _on_pixels(valid, image, axis)
    image, spectra, valid = map(_checks.bare, (image, spectra, valid))
    return Arguments(image, spectra, valid, band_axis, labels)


def on_atoms(atoms: AxisLabels, name: str, values: Any, axis: int = 0) -> Any:
    """Return an argument that runs along the atoms on `axis`, in the order of their labels."""
    order = _match.match_labels(atoms, labels_along(values, axis), name, "the library's atoms")
    return reordered(values, order, axis)


def with_labels_at(matrix: Any, axis: int, dim: str, wanted: AxisLabels) -> Any:
    """Orient a matrix so that `axis` is the one called `dim`, or labelled with some `wanted`."""

    def is_wanted(index: int) -> bool:
        labels = labels_along(matrix, index)
        if wanted is None or labels is None or _match.as_numbers(as_text(labels)) is not None:
            return False  # rows and columns may both be numbered
        return _match.partial_order(as_text(wanted), as_text(labels)) is not None

    return oriented(matrix, axis, [dim], is_wanted)


def _as_table(rows: Any, name: str) -> Any:
    """Return a list of Series or of 1-D DataArrays as a DataFrame, and anything else as it is."""
    is_list = isinstance(rows, list | tuple) and len(rows) > 0
    if not (is_list and all(has_axes(row) and row.ndim == 1 for row in rows)):
        return rows
    import pandas

    first = band_labels(rows[0], 0)
    values = []
    for k, row in enumerate(rows):
        order = match_bands(first, band_labels(row, 0), f"item {k} of {name}", "its first item")
        values.append(_checks.on_host(reordered(_scales.decoded_spectra(row, 0), order, 0)))
    columns = next((list(own) for own in first if _bands.has_band_labels((own,))), None)
    return pandas.DataFrame(_checks.as_array(name, values), columns=columns)


def _joined(first: BandLabels, second: BandLabels) -> BandLabels:
    """Join two sides' labels of the same bands. If their numbers differ, a later check fails."""
    if first and second and len(first[0]) != len(second[0]):
        return first
    return tuple(dict.fromkeys((*first, *second)))


def _band_dimension(image: Any, band_axis: Any, fitted: Fitted | None) -> Any:
    """Return the band dimension of a DataArray. A result's `band_axis` yields to a name."""
    if fitted is None:
        return _xarray.band_dimension(image, band_axis)
    if _checks.is_labelled(fitted.spectra):
        dim = fitted.spectra.dims[0 if band_axis == 0 else -1]
        if dim in image.dims:
            return dim
    named = _xarray.band_dims(image)
    return named[0] if len(named) == 1 else image.dims[_checks.band_axis(band_axis, image.shape)]


def _with_bands_at(spectra: Any, end: int, band_dim: Any, bands: BandLabels) -> Any:
    """Return labelled spectra with their bands on the axis `end`, and a Dataset as a DataArray."""
    if _checks.is_dataset(spectra):
        spectra = _xarray.stacked(spectra, end, bands)
    has_dim = _checks.is_labelled(spectra) and band_dim in spectra.dims
    dims = [band_dim] if has_dim else _xarray.BAND_DIMS

    def holds_bands(axis: int) -> bool:
        return bool(bands) and _bands.pair_bands(bands, band_labels(spectra, axis)) is not None

    return oriented(spectra, end, dims, holds_bands)


def _on_pixels(valid: Any, image: Any, band_axis: int) -> Any:
    """Return a mask in the order of the image's pixels, if both have labels."""
    if not (has_axes(valid) and has_axes(image)):
        return valid
    axes = [axis for axis in range(image.ndim) if axis != band_axis % image.ndim]
    if not (_checks.is_labelled(valid) and _checks.is_labelled(image)):
        for axis, own in zip(reversed(axes), reversed(range(valid.ndim)), strict=False):
            labels = labels_along(image, axis), labels_along(valid, own)
            order = _match.match_labels(*labels, "valid", "the image's pixels")
            valid = reordered(valid, order, own)
        return valid
    sizes = {image.dims[axis]: image.shape[axis] for axis in axes}
    if not all(sizes.get(dim) == size for dim, size in valid.sizes.items()):
        raise ValueError(f"valid must have dimensions among {sizes}; got {dict(valid.sizes)}")
    for own, dim in enumerate(valid.dims):
        labels = labels_along(image, image.dims.index(dim)), labels_along(valid, own)
        order = _match.match_coordinates(*labels, "valid", f"the image's coordinate {dim!r}")
        valid = reordered(valid, order, own)
    return valid.variable.set_dims(sizes).data
