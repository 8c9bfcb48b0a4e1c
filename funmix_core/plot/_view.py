"""The small NumPy arrays that a figure needs, from a result of any type, layout and size."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from funmix_core import Cover, Unmixing
from funmix_core._base import _checks
from funmix_core._call._labels._arguments import Labels, on_atoms
from funmix_core._call._labels._axes import AxisLabels, labels_along
from funmix_core._call._labels._wavelengths import unit_of
from funmix_core._fasun._materials import atom_labels
from funmix_core._fasun._result import require_unmixing
from funmix_core.library import is_of_minerals, mineral_names

MAX_PIXELS = 2**20


class Maps(NamedTuple):
    """Every `step`-th row and column of the maps, or every `step`-th pixel of a list."""

    abundances: np.ndarray  # (rows, cols, r) or (n, r)
    rmse: np.ndarray
    step: int
    means: np.ndarray  # (r,)
    median: float  # of the RMSE
    uncertainty: np.ndarray | None = None  # as the abundances, for a `Cover`
    unmodelled: np.ndarray | None = None  # as the RMSE, for a `Cover` that has it


class Curves(NamedTuple):
    """Endmembers and atoms in the same units."""

    endmembers: np.ndarray  # (r, p)
    library: np.ndarray  # (m, p)
    names: Sequence[str]
    positions: np.ndarray  # (p,)
    x_label: str
    y_label: str
    comparable: np.ndarray  # (r, m) bool: the atoms that may be drawn beside each endmember


def thinning(shape: Sequence[int], count: int) -> int:
    """Return the step along each pixel axis that leaves about `MAX_PIXELS`; fewer for many maps."""
    axes = max(1, sum(length > 1 for length in shape))
    return math.ceil((math.prod(shape) * max(count / 64, 1) / MAX_PIXELS) ** (1 / axes))


def thinned(given: dict[str, Any], band_axis: int) -> tuple[dict[str, np.ndarray], int]:
    """Thin maps where they lie, and return them on the host with their layers last, and the step.

    The first map has layers, and the last has none.
    """
    given = {name: _checks.bare(x) for name, x in given.items()}
    layered, *_, flat = given.values()
    axes, step = flat.ndim, thinning(flat.shape, layered.shape[band_axis])
    if step > 1:
        thin = [slice(None, None, step)] * axes
        with_layers = thin.copy()
        with_layers.insert(band_axis % layered.ndim, slice(None))
        given = {n: x[tuple(with_layers if x.ndim > axes else thin)] for n, x in given.items()}
    found = dict(zip(given, map(_checks.on_host, _checks.computed(given.values())), strict=True))
    return found | {
        n: np.moveaxis(x, band_axis, -1) for n, x in found.items() if x.ndim > axes
    }, step


def maps(result: Unmixing | Cover) -> Maps:
    """Return the `thinned` maps, and their means."""
    if isinstance(result, Cover):
        given = {"abundances": result.fractions, "uncertainty": result.uncertainty}
        given |= {} if result.unmodelled is None else {"unmodelled": result.unmodelled}
    else:
        given = {"abundances": require_unmixing(result).abundances}
    found, step = thinned(given | {"rmse": result.rmse}, result.band_axis)
    A, rmse = found["abundances"], found["rmse"]
    used = np.isfinite(rmse)
    if not used.any():
        return Maps(**found, step=step, means=np.full(A.shape[-1], np.nan), median=math.nan)
    means = A[used].mean(axis=0, dtype=float)
    return Maps(**found, step=step, means=means, median=float(np.median(rmse[used])))


def library_of(result: Unmixing | Cover, library: Any) -> tuple[np.ndarray, AxisLabels, Labels]:
    """Return a library (m, p) on a result's bands, and the labels of its atoms and its bands."""
    end = -1 if result.band_axis else 0
    labels = Labels(result._fitted().band_labels(end))
    library = labels.on_bands("library", library, end)
    if isinstance(result, Unmixing):
        library = on_atoms(result._atoms(), "library", library, -1 - end)
    values = _checks.on_host(_checks.as_array("library", library)).astype(float)
    return values if result.band_axis else values.T, labels_along(library, -1 - end), labels


def band_positions(
    count: int, wavelengths: Any, bands: Any, labels: Labels
) -> tuple[np.ndarray, str]:
    """Return where to draw each band, and the label of that axis."""
    if wavelengths is None and bands is None:
        return np.arange(1.0, count + 1), "Band"
    name, given = "bands", bands
    if wavelengths is not None:
        name, given = "wavelengths", labels.wavelengths(wavelengths, convert=False)
    positions = _checks.on_host(_checks.as_array(name, given)).astype(float)
    if positions.shape != (count,) or not np.isfinite(positions).all():
        raise ValueError(
            f"{name} must be {count} finite numbers, one a band; got shape {positions.shape}"
        )
    unit = " (nm)" if unit_of(positions) == "nm" else ""
    return positions, "Band" if wavelengths is None else f"Wavelength{unit}"


def spectra(
    result: Unmixing, library: Any, names: Any, wavelengths: Any, bands: Any = None
) -> Curves:
    """Check a library against a result, and bring it to the endmembers' units."""
    D, _, labels = library_of(result, library)
    E, B = _checks.on_host(result.endmembers), result._host_weights()
    E = E if result.band_axis else E.T
    shape = (B.shape[1], E.shape[1])
    if D.shape != shape:
        raise ValueError(
            f"library must be the one that the result was fitted with, of shape "
            f"{shape if result.band_axis else shape[::-1]}; got {np.shape(library)}"
        )
    if result.normalize:
        norms = np.linalg.norm(D, axis=1, keepdims=True)
        D = D / np.where(norms > 0, norms, 1)
    if not np.abs(B @ D - E).max() <= 0.01 * np.abs(E).max():
        raise ValueError("library does not give the result's endmembers; pass the one of the fit")
    positions, x_label = band_positions(shape[1], wavelengths, bands, labels)
    names = on_atoms(result._atoms(), "names", names)
    y_label = "Reflectance" if np.median(E) <= 1.5 else "Value"
    y_label = "Unit-norm spectrum" if result.normalize else y_label
    if names is None:
        names = [f"library spectrum {k}" for k in range(len(D))]
    names = atom_labels("names", names, len(D))
    comparable = np.ones(B.shape, bool)
    if is_of_minerals(names):  # a mineral that is merely near in brightness would pass for a find
        seen = result.minerals or [()] * len(B)
        comparable = np.array(
            [np.isin(mineral_names(names), [x.lower() for x in own]) for own in seen]
        )
        comparable |= (B > 0) & (np.count_nonzero(B, axis=1, keepdims=True) == 1)
    return Curves(E, D, names, positions, x_label, y_label, comparable)
