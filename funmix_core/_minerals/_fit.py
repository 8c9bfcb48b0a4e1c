"""The preparation of a library's `Templates` for the wavelengths of an image.

These are the steps under "Preparation" in `funmix_core._minerals`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from funmix_backends import get_backend
from funmix_core._base import _checks
from funmix_core._call._call import Call
from funmix_core._call._labels._arguments import on_atoms
from funmix_core._minerals import _arguments, _depths, _vegetation
from funmix_core._minerals._arguments import Query
from funmix_core._minerals._bands import Filters, make_filters, resample_shifted
from funmix_core._minerals._kernels.absorptions import OVERTONES_START, log_reflectance
from funmix_core._minerals._kernels.matching import Match, match
from funmix_core._minerals._kernels.search import Templates, pair_tables
from funmix_core._minerals._names import has_alteration_mineral, lack_vibrational_features
from funmix_core._minerals._shift import find_shift, warn_of_shift

_RARE_PENALTY = 1.4
"""P for a mineral that is not common: its cost must be lower by this factor. Chosen by trial."""
_DISCARDED_POWER = 0.003
"""The part of the templates' power that is dropped with their last principal axes, for speed.

It is about a tenth of the part by which two samples of one mineral differ.
"""
_POWER_FLOOR = 1e-12
"""Prevents a division by zero for an atom without features."""
_PLANT_CLASSES = (-1, -2)
"""The class indices of the green and the dry plant. They differ so that both can form a pair."""


class Prepared(NamedTuple):
    """The templates for an image, what their indices refer to, and a sample of the image."""

    model: Templates
    classes: np.ndarray  # (c,): the labels, in sorted order
    atoms: np.ndarray  # (m, p): those that `only` allows, resampled for a shift, and any plants
    centres: np.ndarray  # (2 m,): the nm of each atom's main narrow feature, and then of the broad
    filters: Filters
    wavelengths: np.ndarray  # of the bands that the filters use, in nm and with the shift
    shift: float  # the nm that were added to the given wavelengths
    sample: np.ndarray  # (n, p): random pixels

    def match(self, pixels: np.ndarray) -> Match:
        """Match a few pixels (n, p) on the host."""
        host = get_backend("numpy")
        with host.scope("float32"):
            return match(host, pixels.astype(np.float32), self.model)

    def class_index(self, atoms: np.ndarray) -> np.ndarray:
        """Return the index in `classes` for each index in `atoms`; it is negative for a plant."""
        return self.model.class_index.astype(int)[atoms]


def prepare(call: Call, query: Query, sample_size: int) -> Prepared:
    """Check a query, draw a sample of the image, and make the templates."""
    library = np.asarray(call.host_spectra).astype(float)
    given = on_atoms(call.labels.atoms, "classes", query.classes)
    classes, class_index = _checks.labels("classes", given, len(library))
    lower_classes = np.array([str(name).lower() for name in classes])
    candidates = _arguments.candidate_atoms(lower_classes, class_index, query.only)
    _arguments.require_reflectance("library", library)
    wavelengths = _arguments.checked_wavelengths(query.wavelengths, library.shape[1], call.labels)
    filters = make_filters(wavelengths)
    _arguments.check_shift(query.shift)
    _arguments.warn_without_diagnostic_bands(filters.wavelengths, lower_classes[class_index])

    # The sample takes a pass over the image, so it is drawn only after the checks above.
    sample = call.sample(sample_size)
    _arguments.require_reflectance("image", sample)

    shift = query.shift
    if shift in ("auto", 0):
        # The whole library is used, since the scene may hold minerals that `only` leaves out.
        detected = find_shift(sample, library, class_index, filters)
        if detected:
            warn_of_shift(detected, applied=shift == "auto")
        shift = detected if shift == "auto" else 0.0

    if shift:
        library, interpolated = resample_shifted(library, wavelengths, shift)
        wavelengths = np.where(interpolated, wavelengths + shift, 0)
        filters = make_filters(wavelengths)

    is_common = np.isin(lower_classes, _arguments.lower_case(query.common))
    index = class_index[candidates]
    atoms = _Atoms(
        spectra=library[candidates],
        class_index=index,
        prior_penalty=np.where(is_common, 1, _RARE_PENALTY)[index],
        electronic_only=np.array(lack_vibrational_features(lower_classes.tolist()))[index],
    )
    ndvi_weights = np.zeros((len(wavelengths), 2))
    if not _seeks_plant_like_materials(classes, library, wavelengths, filters):
        atoms = _with_plants(atoms, wavelengths, filters)
        ndvi_weights = _vegetation.ndvi_weights(wavelengths)
    model, centres = _make_templates(atoms, filters, ndvi_weights)
    used = wavelengths[filters.bands]
    return Prepared(model, classes, atoms.spectra, centres, filters, used, float(shift), sample)


class _Atoms(NamedTuple):
    """The m spectra that compete for a pixel."""

    spectra: np.ndarray  # (m, p)
    class_index: np.ndarray  # (m,)
    prior_penalty: np.ndarray  # (m,)
    electronic_only: np.ndarray  # (m,) bool: whether its minerals have no vibrational features


def _seeks_plant_like_materials(
    classes: np.ndarray, library: np.ndarray, w: np.ndarray, filters: Filters
) -> bool:
    """Tell whether a library (m, p) is not for rock, and has spectra that would be vegetation.

    Such a library, as of pigments, textiles or crops, could otherwise never give those names.
    Classes that are numbers say nothing of the materials, and are taken for minerals.
    """
    names = [name for name in classes.tolist() if isinstance(name, str)]
    if not names or has_alteration_mineral(names):
        return False
    return bool(_vegetation.would_be_vegetation(library, w, filters).any())


def _with_plants(atoms: _Atoms, w: np.ndarray, filters: Filters) -> _Atoms:
    """Add a green and a dry plant to the atoms, and mark the library's own plants as such."""
    is_plant = _vegetation.resemble_plants(atoms.spectra, w, filters)
    class_index = np.where(is_plant, _PLANT_CLASSES[0], atoms.class_index)
    return _Atoms(
        spectra=np.vstack([atoms.spectra, _vegetation.plant_spectra(w)]),
        class_index=np.append(class_index, _PLANT_CLASSES),
        prior_penalty=np.append(np.where(is_plant, 1, atoms.prior_penalty), [1, 1]),
        electronic_only=np.append(atoms.electronic_only, [False, False]),
    )


def _make_templates(
    atoms: _Atoms, filters: Filters, ndvi_weights: np.ndarray
) -> tuple[Templates, np.ndarray]:
    """Filter the atoms. Return the model, and the nm (2 m,) of their main features."""
    w = filters.wavelengths
    log_atoms = log_reflectance(np, atoms.spectra) @ filters.average.T
    narrow_features = filters.narrow @ log_atoms.T
    broad_features = filters.broad @ log_atoms.T

    # A sample of hematite or quartz often holds some clay, whose features must not give that name.
    # If those are its strongest broad features too, the sample shows nothing of its own.
    vibrational = w >= OVERTONES_START
    narrow_features[np.ix_(vibrational, atoms.electronic_only)] = 0
    strongest = broad_features[filters.broad_output_index].argmin(axis=0)
    broad_features[:, atoms.electronic_only & vibrational[strongest]] = 0

    broad_at_groups = broad_features[filters.broad_output_index]
    main = _depths.main_features(w, log_atoms, narrow_features.T, broad_at_groups.T)

    narrow = _feature_space(filters.narrow @ filters.average, narrow_features)
    broad = _feature_space(filters.broad @ filters.average, broad_features)
    cosines, variance_inflation = pair_tables(np, narrow.templates, atoms.class_index)
    # This is the power that a unit change in each group of bands has after the narrow filter.
    sensitivity = np.sum(filters.narrow**2, axis=0)
    model = Templates(
        narrow_filter=narrow.filter,
        narrow_templates=narrow.templates,
        narrow_powers=narrow.powers,
        broad_filter=broad.filter,
        broad_templates=broad.templates,
        broad_powers=broad.powers,
        cosines=cosines,
        variance_inflation=variance_inflation,
        mean_weights=sensitivity @ filters.average / sensitivity.sum(),
        ndvi_weights=ndvi_weights,
        log_depths=main.log_depths[: len(log_atoms)],
        depth_weights=main.weights @ filters.residue_removal @ filters.average,
        prior_penalty=atoms.prior_penalty,
        class_index=atoms.class_index,
    )
    return Templates._make(np.ascontiguousarray(x, np.float32) for x in model), main.centres


class _FeatureSpace(NamedTuple):
    """The three fields that a `Templates` has for each of its filters."""

    filter: np.ndarray
    templates: np.ndarray
    powers: np.ndarray


def _feature_space(F: np.ndarray, features: np.ndarray) -> _FeatureSpace:
    """Rotate a filter F (k, p) and the atoms' `features` (k, m) to the latter's principal axes."""
    powers = np.sum(features**2, axis=0) + _POWER_FLOOR
    templates = features / np.sqrt(powers)
    eigenvalues, axes = np.linalg.eigh(templates @ templates.T)
    eigenvalues = eigenvalues[::-1]
    axes = axes[:, ::-1]
    kept_power = (1 - _DISCARDED_POWER) * eigenvalues.sum()
    rank = np.count_nonzero(np.cumsum(eigenvalues) < kept_power) + 1
    return _FeatureSpace(F.T @ axes, axes[:, :rank].T @ templates, powers)
