"""Two labelled arrays that a metric compares, brought into one order."""

from typing import Any

from funmix_core._base import _checks
from funmix_core._call._labels import _bands, _scales, _xarray
from funmix_core._call._labels._axes import has_axes, labels_along, reordered
from funmix_core._call._labels._match import match_labels


def aligned(first: Any, second: Any, names: tuple[str, str]) -> tuple[Any, Any]:
    """Return two arrays of one shape, with every axis of the second in the order of the first."""
    first, second = map(_decoded, (first, second))
    if not (has_axes(first) and has_axes(second)) or first.ndim != second.ndim:
        return first, second
    if any(_checks.is_table(x) and _holds_bands(x, x.ndim - 1) for x in (first, second)):
        first, second = map(_with_bands_last, (first, second))
    second = _transposed_like(first, second)
    for axis in range(first.ndim):
        both_hold_bands = _holds_bands(first, axis) and _holds_bands(second, axis)
        second = (_on_bands_of if both_hold_bands else _on_axis_of)(first, second, axis, names)
    return first, second


def on_same_bands(first: Any, second: Any, names: tuple[str, str]) -> tuple[Any, Any]:
    """Return two arrays of spectra with their bands last, and in the order of the first's."""
    first, second = (_with_bands_last(_decoded(x)) for x in (first, second))
    return first, _on_bands_of(first, second, -1, names)


def paired_spectra(first: Any, second: Any, names: tuple[str, str]) -> tuple[Any, Any]:
    """Do `on_same_bands`, and also match the other axes, except those that are broadcast."""
    first, second = on_same_bands(first, second, names)
    if has_axes(first) and has_axes(second):
        second = _with_bands_last(_transposed_like(first, second))
        for axis in range(-min(first.ndim, second.ndim), -1):
            if first.shape[axis] == second.shape[axis] > 1:
                second = _on_axis_of(first, second, axis, names)
    return first, second


def _band_dim(array: Any) -> Any:
    """Return the one dimension of a DataArray that is named for bands, or None."""
    named = _xarray.band_dims(array) if _checks.is_labelled(array) else []
    return named[0] if len(named) == 1 else None


def _with_bands_last(array: Any) -> Any:
    dim = _band_dim(array)
    return array if dim is None else _xarray.with_dim_at(array, dim, -1)


def _decoded(array: Any) -> Any:
    dim = _band_dim(array)
    return _scales.decoded_spectra(array, -1 if dim is None else array.dims.index(dim))


def _holds_bands(array: Any, axis: int) -> bool:
    if _checks.is_labelled(array):
        return bool(array.dims[axis] == _band_dim(array))
    return axis == array.ndim - 1 and _bands.name_bands(_bands.band_labels(array, axis))


def _on_bands_of(first: Any, second: Any, axis: int, names: tuple[str, str]) -> Any:
    ours, theirs = (_bands.band_labels(x, axis) for x in (first, second))
    order = _bands.match_bands(ours, theirs, names[1], f"the bands of {names[0]}")
    return reordered(second, order, axis)


def _on_axis_of(first: Any, second: Any, axis: int, names: tuple[str, str]) -> Any:
    labels = labels_along(first, axis), labels_along(second, axis)
    order = match_labels(*labels, names[1], f"axis {axis % first.ndim} of {names[0]}")
    return reordered(second, order, axis)


def _transposed_like(first: Any, second: Any) -> Any:
    """Give the dimensions that two DataArrays share the same axes, and keep the others' order."""
    if not (_checks.is_labelled(first) and _checks.is_labelled(second)):
        return second
    if first.ndim != second.ndim:
        return second
    others = (dim for dim in second.dims if dim not in first.dims)
    return second.transpose(*(dim if dim in second.dims else next(others) for dim in first.dims))
