"""The checks on the field plots that a user passes to `cover`."""

from typing import Any, NamedTuple

import numpy as np

from funmix_core._base import _checks
from funmix_core._base._messages import DataWarning, warn
from funmix_core._call._labels._arguments import Labels, with_labels_at
from funmix_core._call._labels._axes import labels_along, reordered
from funmix_core._call._labels._match import match_classes, match_labels

_SUM_TOLERANCE = 0.1001
"""A plot's fractions may sum to anything from 0.9 to 1.1, with a margin for rounding error.

They are then scaled to sum to one. If some classes were not measured, any lower sum is taken as it
is. The tenth is a round value, and is not derived.
"""
_MAX_BRIGHTNESS_RATIO = 20
"""Plots that are this many times brighter or darker than the image must be in other units.

Shade and season stay well within this factor, and units differ by 100 or 10,000.
"""


class FieldPlots(NamedTuple):
    """The image's spectra at k places, and the fractions that were measured there."""

    pixels: np.ndarray  # (k, p)
    fractions: np.ndarray  # (c, k): summing to one, or to less if some rows are NaN
    is_measured: np.ndarray  # (c,) bool: False for those rows


def check_plots(plots: Any, classes: np.ndarray, n_bands: int, labels: Labels) -> FieldPlots:
    """Check the argument `plots` of `cover`, and return those plots that have data."""
    Y, F = _as_arrays(plots, classes, n_bands, labels)
    is_data = (np.abs(Y) < _checks.MAX_MAGNITUDE) & ~np.isin(Y, _checks.FILL_VALUES)
    is_measured = ~np.isnan(F).all(axis=0)
    has_fractions = is_measured.any() & ~np.isnan(F[:, is_measured]).any(axis=1)
    usable = is_data.all(axis=1) & Y.any(axis=1) & has_fractions
    if not usable.any():
        raise ValueError("plots has no usable plot: each holds NaN or a fill value, or is all zero")

    # Classes that were not measured take up what the others leave.
    totals = F[:, is_measured].sum(axis=1)
    totals = totals if is_measured.all() else np.maximum(totals, 1)
    not_fractions = (F < 0).any(axis=1) | (abs(totals - 1) > _SUM_TOLERANCE)
    wrong = np.flatnonzero(usable & not_fractions)
    if len(wrong):
        fault = "do not sum to one" if is_measured.all() else "sum to more than one"
        raise ValueError(
            f"the fractions of plots {_checks.listing(wrong)} (counted from 0) are negative or "
            f"{fault}: the first sums to {np.nansum(F[wrong[0]]):.3g}; divide percentages by 100, "
            "and give NaN at every plot for a class that was not measured"
        )
    if not usable.all():
        warn(
            f"plots {_checks.listing(np.flatnonzero(~usable))} (counted from 0) hold NaN or a "
            "fill value, or are all zero, and are left out",
            DataWarning,
        )
    return FieldPlots(Y[usable], F[usable].T / totals[usable], is_measured)


def _as_arrays(
    plots: Any, classes: np.ndarray, n_bands: int, labels: Labels
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectra (k, p) and the fractions (k, c) of a user's pair, in float64."""
    if not isinstance(plots, tuple | list) or len(plots) != 2:
        raise TypeError("plots must be a pair: their spectra (k, p) and their fractions (k, c)")
    spectra = labels.on_bands("the plots' spectra", plots[0])
    measured = with_labels_at(plots[1], 1, "class", classes)
    name = "the plots' fractions"
    rows = match_labels(labels_along(spectra, 0), labels_along(measured, 0), name, "their spectra")
    columns = match_classes(classes, labels_along(measured, 1), name)
    measured = reordered(measured, rows, 0)
    Y = _checks.on_host(_checks.as_array("plots", spectra)).astype(float)
    F = _checks.on_host(_checks.as_array("plots", measured)).astype(float)
    if columns is not None and F.ndim == 2:
        F = np.where(columns >= 0, F[:, columns], np.nan)
    if Y.ndim != 2 or Y.shape[1] != n_bands or F.shape != (len(Y), len(classes)):
        raise ValueError(
            f"plots must be spectra (k, {n_bands}) on the image's bands, and fractions "
            f"(k, {len(classes)}) of {_checks.listing(classes)}; got {Y.shape} and {F.shape}. "
            "A class that was not measured is a column of NaN"
        )
    return Y, F


def require_same_units(plot_brightness: np.ndarray, scene_brightness: np.ndarray) -> None:
    """Raise if the brightness of the plots (k,) and of the scene (n,) imply different units."""
    of_plots = np.median(plot_brightness)
    of_scene = np.median(scene_brightness)
    if not min(of_plots, of_scene) > 0:
        return
    ratio = of_plots / of_scene
    if not 1 / _MAX_BRIGHTNESS_RATIO < ratio < _MAX_BRIGHTNESS_RATIO:
        raise ValueError(
            f"the spectra of the plots are {ratio:.3g} times as bright as the image; "
            "take them from the image, or bring them to its scale"
        )
