"""The checks on the arguments that `minerals` and `name_endmembers` share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from funmix_core._base import _checks
from funmix_core._base._messages import DataWarning, option, remedy, warn
from funmix_core._call._labels._arguments import Labels
from funmix_core._minerals._names import is_of_minerals

MAX_ATOMS = 5000
"""A round limit on the candidates, since the model holds two matrices of atoms × atoms."""

_MAX_SHIFT = 100
"""A larger shift, in nm, would mean that the wavelengths are of other bands. A round value."""
_MAX_PEAK = 2.0
"""Spectra whose median peak is higher are not reflectance from 0 to 1. A round value."""
_DIAGNOSTIC_START = 2000
"""The nm beyond which most minerals are told apart."""
_MIN_DIAGNOSTIC_BANDS = 16
"""With fewer bands there, a library of minerals draws a warning. Not derived."""


class Query(NamedTuple):
    """The arguments of `minerals` that say what to look for, as the user gave them."""

    classes: Any
    wavelengths: Any
    only: Any
    common: Any
    shift: Any


def lower_case(names: Any) -> list[str]:
    """Return one name, or an iterable of them, as a list of stripped names in lower case."""
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return [str(name).strip().lower() for name in (names if several else [names])]


def candidate_atoms(classes: np.ndarray, class_index: np.ndarray, only: Any) -> np.ndarray:
    """Return a mask (m,) of the atoms that `only` allows.

    `classes` (c,) are in lower case, and `class_index` (m,) gives that of each atom.
    """
    if only is None:
        candidates = np.ones(len(class_index), bool)
    else:
        candidates = np.isin(classes, _known_classes(only, classes))[class_index]
    advice = f"use {option('only')}, or " + remedy("library.prune", method="a smaller library")
    _checks.size("atoms for minerals", int(candidates.sum()), advice, MAX_ATOMS)
    return candidates


def checked_wavelengths(wavelengths: Any, n_bands: int, labels: Labels) -> np.ndarray:
    """Check that there is a wavelength for each band, and return them (p,) in nm."""
    if wavelengths is None:
        advice = remedy("pass them", image_wavelengths=f"pass {option('image_wavelengths')}")
        raise ValueError(f"naming minerals needs the wavelengths of the bands; {advice}")
    w = labels.wavelengths(wavelengths)
    if w.shape != (n_bands,) or not np.isfinite(w).all():
        raise ValueError(
            f"wavelengths must be {n_bands} finite numbers, one a band; got shape {w.shape}"
        )
    return w


def check_shift(shift: Any) -> None:
    """Raise unless `shift` is "auto" or a plausible number of nm."""
    if shift != "auto" and not (isinstance(shift, Real) and abs(float(shift)) <= _MAX_SHIFT):
        raise ValueError(f"{option('shift')} takes 'auto', or up to {_MAX_SHIFT} nm; got {shift!r}")


def require_reflectance(name: str, spectra: np.ndarray) -> None:
    """Refuse spectra (k, p) that are in per cent, scaled integers or radiance.

    The filters ignore a scale, but the thresholds for dark bands and dark pixels do not.
    """
    peak = float(np.median(spectra.max(axis=1)))
    if peak > _MAX_PEAK:
        advice = remedy(
            "divide it by its scale factor (often 100 or 10,000)",
            image_scale=f"pass {option(f'{name}_scale')}",
        )
        raise ValueError(
            f"{name} must be reflectance from 0 to 1, but a typical spectrum reaches {peak:.4g}; "
            f"{advice}, or correct radiance for the atmosphere first"
        )


def warn_without_diagnostic_bands(wavelengths: np.ndarray, atom_classes: np.ndarray) -> None:
    """Warn if the atoms are minerals, and few of the wavelengths in nm can tell those apart."""
    too_few = np.sum(wavelengths > _DIAGNOSTIC_START) < _MIN_DIAGNOSTIC_BANDS
    if too_few and is_of_minerals(atom_classes.tolist()):
        warn(
            "there are few or no bands from 2000 to 2450 nm, where most minerals are told apart; "
            "names from the other bands are unreliable, those of iron oxides among them",
            DataWarning,
        )


def _known_classes(only: Any, classes: np.ndarray) -> list[str]:
    """Return the names in `only` in lower case, or raise if one is not among the `classes`."""
    wanted = lower_case(only)
    if not wanted:
        raise ValueError(f"{option('only')} is empty; name some classes, or leave it out")
    unknown = set(wanted) - set(classes)
    if unknown:
        name = min(unknown)
        suggestions = difflib.get_close_matches(name, classes.tolist()) or classes
        raise ValueError(
            f"{option('only')} names {name!r}, which the library lacks; it has "
            + _checks.listing(suggestions)
        )
    return wanted
