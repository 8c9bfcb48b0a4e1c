"""Fractions of classes, from a library with labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from funmix_backends import move
from funmix_core._base import _checks
from funmix_core._base._messages import DataWarning, warn
from funmix_core._base._typing import Array
from funmix_core._call._call import Call, open_call
from funmix_core._call._options import Options
from funmix_core._results._cover import Cover
from funmix_core._scene._scene import Work
from funmix_core.solvers import cover as solver

MAX_ATOMS = MAX_BANDS = 5000

_INTIMATE = 0.6  # the share of the squared residual that albedo must get below, to be preferred
_POOR = 0.15  # the relative residual of a library that does not suit the scene


class Calibration(NamedTuple):
    """All that is needed to find the fractions in further pixels."""

    model: tuple[Array, ...]
    classes: np.ndarray
    intimate: bool


def cover(
    image: Array,
    library: Array,
    classes: Sequence[Any] | Array,
    *,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    valid: Array | None = None,
    band_axis: int | str = -1,
) -> Cover:
    """Find the fraction of each class in each pixel, from a library with several spectra a class.

    Each pixel is a non-negative mixture of any of the atoms, in any amount of shade. The bands are
    weighted by how the library errs on this scene, which is learnt from up to 4,000 of its pixels.
    So a pixel's fractions depend a little on the scene around it. There is nothing to tune.

    Parameters
    ----------
    image : (..., p) array_like
        Of any type that `fasun` takes. Pixels that are all zero are left out too.
    library : (m, p) array_like
        At most 5,000 spectra on the image's bands, which should be in order of wavelength. It needs
        no spectrum of shade. Its scale matters only to `brightness`, and for powders.
    classes : (m,) array_like
        The class of each atom, as names or numbers.
    backend, device, dtype, valid, band_axis
        As for `fasun`.

    Returns
    -------
    Cover
        With fractions (..., c), in the order of ``numpy.unique(classes)``.

    Warns
    -----
    DataWarning
        If the image seems to hold fill values, or the library explains it poorly.

    Examples
    --------
    >>> import funmix_core as fx
    >>> library = [[0.1, 0.5, 0.2], [0.1, 0.4, 0.1], [0.3, 0.3, 0.4]]
    >>> found = fx.cover([0.1, 0.2, 0.15], library, ["grass", "grass", "road"])
    >>> found.fractions.round(1), round(float(found.brightness), 1)
    (array([0.5, 0.5]), 0.5)
    """
    options = Options(backend=backend, device=device, dtype=dtype, valid=valid, band_axis=band_axis)
    with open_call(image, library, "library", options, lit=True, passes=2) as call:
        return apply(call, calibrate(call, classes))


def calibrate(call: Call, labels: Any) -> Calibration:
    """Survey the image, and adapt the call's library to a sample of it."""
    scene, backend, spectra = call.scene, call.backend, call.host_spectra
    assert spectra is not None
    _checks.size("atoms for cover", len(spectra), "use library.prune first", MAX_ATOMS)
    _checks.size("bands for cover", scene.n_bands, "resample to fewer", MAX_BANDS)
    classes, index = _checks.labels("classes", labels, len(spectra))
    if len(dark := np.flatnonzero(~spectra.any(axis=1))):
        raise ValueError(
            f"library is zero in atoms {_checks.listing(dark)}; drop them, since shade is part "
            "of the model"
        )
    size = min(max(10**6 // len(spectra), 500), 4000)
    pixels = scene.sample(call.inspect(scene.survey(draw=size)), size).Y
    members = move(np.arange(len(classes))[:, None] == index, backend, scene.dtype)

    def misfit(intimate: bool) -> float:
        arrays = scene.load(pixels[: size // 8]), call.spectra, members
        return float(backend.to_numpy(backend.run(solver.misfit, *arrays, intimate=intimate)))

    linear = misfit(False)
    is_reflectance = max(spectra.max(), np.median(pixels.max(axis=1))) <= 1.05
    intimate = bool(is_reflectance and linear > 1e-5 and misfit(True) < _INTIMATE * linear)
    if linear > _POOR**2 and not intimate:
        warn(
            f"the library explains the scene poorly: a typical residual is {linear**0.5:.0%} of "
            "its pixel; check that the bands agree, drop noisy ones, and add the scene's materials",
            DataWarning,
        )
    arrays = scene.load(pixels), call.spectra, members
    return Calibration(backend.run(solver.calibrate, *arrays, intimate=intimate), classes, intimate)


def apply(call: Call, known: Calibration) -> Cover:
    """Find the fractions in all of the call's pixels."""
    scene, c = call.scene, len(known.classes)
    scene.require_room("values in the maps", 2 * c + 2)
    width = 8 * known.model[0].shape[0]  # several arrays of atoms × pixels are in use at once
    model = tuple(move(x, call.backend, scene.dtype) for x in known.model)
    work = Work(solver.estimate, model, {"intimate": known.intimate}, (c, c, 1, 1), width)
    maps = scene.map(work).maps
    fractions, uncertainty = (call.deliver(x, "pixel", "class") for x in maps[:2])
    if call.labels is not None:
        fractions, uncertainty = (
            x.assign_coords({"class": known.classes}) for x in (fractions, uncertainty)
        )
    return Cover(
        fractions=fractions,
        classes=known.classes,
        uncertainty=uncertainty,
        brightness=call.deliver(maps[2][..., 0], "pixel"),
        rmse=call.deliver(maps[3][..., 0], "pixel"),
        intimate=known.intimate,
        band_axis=scene.band_axis,
    )
