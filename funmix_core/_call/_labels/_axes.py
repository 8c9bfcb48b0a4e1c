"""The labels along one axis of a pandas or xarray object, and reordering that axis."""

from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import numpy as np

from funmix_core._base._checks import is_labelled, is_table

AxisLabels: TypeAlias = "np.ndarray | tuple[str, ...] | range | None"
"""The labels along an axis. A range stands for the index that pandas makes when it gets none."""


def has_axes(array: Any) -> bool:
    """Tell whether `array` is a DataArray, a DataFrame or a Series."""
    return is_labelled(array) or is_table(array)


def labels_along(array: Any, axis: int) -> AxisLabels:
    """Return the labels along an axis of any array, or None if it has none."""
    if not has_axes(array) or not -array.ndim <= axis < array.ndim:
        return None
    if is_labelled(array):
        dim = array.dims[axis]
        return array[dim].values if dim in array.coords else None
    labels = np.asarray(array.axes[axis])
    is_default = labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))
    return range(len(labels)) if is_default else labels


def as_text(labels: Any) -> tuple[str, ...]:
    """Return labels as text, in which 2, 2.0, "2" and b"2" are all the same."""
    return tuple(map(_text, labels))


def _text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    is_float = isinstance(label, float | np.floating)
    return str(label).removesuffix(".0") if is_float else str(label)


def reordered(array: Any, order: np.ndarray | None, axis: int) -> Any:
    """Return a pandas or xarray object with one axis in an `order`. None leaves it as it is."""
    if order is None or np.array_equal(order, np.arange(array.shape[axis])):
        return array
    if is_labelled(array):
        return array.isel({array.dims[axis]: order})
    return array.take(order, axis=axis % array.ndim)


def oriented(array: Any, axis: int, dims: Collection[Any], is_wanted: Callable[[int], bool]) -> Any:
    """Transpose a labelled matrix if the axis that belongs at `axis` is its other one.

    That axis is known by having one of the names `dims`, in any letter case, or else by its
    labels, which ``is_wanted(index of the axis)`` judges.
    """
    if not has_axes(array) or array.ndim != 2:
        return array
    axis %= 2
    if is_labelled(array):
        names = {str(dim).lower() for dim in dims}
        is_named = [str(dim).lower() in names for dim in array.dims]
        if any(is_named):
            return array if is_named[axis] else array.T
    return array.T if is_wanted(1 - axis) and not is_wanted(axis) else array
