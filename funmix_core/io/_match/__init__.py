"""Bring an image and a library onto the same bands and the same scale."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._checks import choice
from .._lazy import LazyArray
from .._pixels import NoData, Reflectance, sample
from .._records import Decision, Image, Library, Matched, decision, listing, remedy
from .._units import (
    bright_level,
    change_units,
    given_scale,
    infer_scale,
    scale_decision,
    superseding,
)
from ._bands import Bands, library_on_image_bands, select_atoms


def match(
    image: Image,
    library: Library,
    *,
    image_units: str | None = None,
    library_units: str | None = None,
    image_scale: float | None = None,
    library_scale: float | None = None,
    nodata: float | None = None,
    keep_bands: Sequence[tuple[float, float]] | None = None,
    drop_bands: Sequence[tuple[float, float]] | None = None,
    keep_bad_bands: bool = False,
    resampling: str = "auto",
    min_coverage: float | None = None,
) -> Matched:
    """Make an image and a library ready to unmix, and record every choice that this takes.

    Parameters
    ----------
    image : Image
        The scene, with data of shape (rows, cols, p) or (n, p).
    library : Library
        The spectra, on any bands.
    image_units, library_units : {"nm", "um", "mm", "m", "angstrom", "cm-1"}, optional
        Unit of the wavelengths in the file, in place of the reader's choice.
    image_scale, library_scale : float, optional
        The stored value that means a reflectance of 1, such as 10000. It replaces the
        file's own scale and offset.
    nodata : float, optional
        The stored value of missing pixels, in place of the declared one and of any guess.
        NaN says that there is none.
    keep_bands, drop_bands : sequence of (low, high), optional
        Closed ranges of the image's bands to use or to leave out: in nm, or in band numbers
        from 1 if neither side has wavelengths.
    keep_bad_bands : bool, default False
        Use the bands that are marked as bad or hold a constant fill.
    resampling : {"auto", "linear", "none"}, default "auto"
        ``"auto"`` averages the library over the width of each image band where it can, and
        interpolates elsewhere. ``"none"`` pairs the bands by position.
    min_coverage : float, optional
        Keep a band if this share of the atoms has it, and drop the atoms that lack a kept
        band: 1 keeps every atom, and 0 every band. By default as many values as possible
        are kept.

    Returns
    -------
    Matched
        Float32 reflectance: the image (rows, cols, q) or (n, q), and the library (k, q).

    Raises
    ------
    ValueError
        If the two have no bands in common, or the image's scale is ambiguous.
    """
    if not isinstance(image, Image) or not isinstance(library, Library):
        raise TypeError("match takes the results of read_image and read_library, in that order")
    choice("resampling", resampling, ("auto", "linear", "none"))
    if min_coverage is not None and not 0 <= min_coverage <= 1:
        raise ValueError(f"min_coverage must be from 0 to 1, not {min_coverage}")
    image = change_units(image, "image", image_units)
    library = _rescaled(change_units(library, "library", library_units), library_scale)
    notes = [*image.decisions, *library.decisions]

    rule = NoData(image.nodata, guess=True) if nodata is None else NoData(nodata, guess=False)
    pixels = sample(image.data)
    if rule.missing(pixels).all() and pixels.size < np.prod(image.data.shape):
        pixels = sample(image.data, denser=16)
    unusable = _unusable_bands(image, pixels, rule, keep_bad_bands)
    spectra, centres = library_on_image_bands(
        image, library, np.any(list(unusable.values()), axis=0), resampling, keep_bad_bands, notes
    )
    bands = Bands(centres, len(spectra.T), notes)
    for reason, dropped in unusable.items():
        bands.drop(dropped, reason, "nodata" if "no data" in reason else "keep_bad_bands")
    if keep_bands is not None:
        bands.drop(~bands.within(keep_bands, "keep_bands"), "outside those asked for", "keep_bands")
    if drop_bands is not None:
        bands.drop(bands.within(drop_bands, "drop_bands"), "left out as asked", "drop_bands")
    bands.drop(np.isnan(spectra).all(axis=0), "not covered by the library", "resampling")
    atoms = select_atoms(spectra, library.names, bands, min_coverage)
    kept = bands.in_order()

    pixels = pixels[:, kept]
    valid = _valid_pixels(pixels, rule, np.prod(image.data.shape[:-1]), notes)
    scale, offset = _calibration(image, kept, valid, image_scale, notes)
    reflectance = Reflectance(image.data, kept, rule, scale, offset)
    return Matched(
        image=reflectance if isinstance(image.data, LazyArray) else reflectance[...],
        library=np.ascontiguousarray(spectra[np.ix_(atoms, kept)], dtype=np.float32),
        wavelengths=None if centres is None else centres[kept],
        bands=kept,
        atoms=atoms,
        names=tuple(library.names[k] for k in atoms),
        classes=None if library.classes is None else tuple(library.classes[k] for k in atoms),
        decisions=tuple(notes),
    )


def _rescaled(library: Library, given: float | None) -> Library:
    if given is None:
        return library
    if np.isnan(library.scale):
        raise ValueError("the folder's files differ in scale; give library_scale to read_library")
    stored = library.spectra * library.scale
    scale, reason = given_scale(given, bright_level(stored), "library")
    notes = superseding(library.decisions, scale_decision("library", scale, reason))
    return replace(library, spectra=stored / scale, scale=scale, decisions=notes)


def _unusable_bands(
    image: Image, pixels: NDArray[Any], rule: NoData, keep_bad: bool
) -> dict[str, NDArray[Any]]:
    """Mark the image's bands that cannot be used, by reason."""
    count = pixels.shape[1]
    bad = np.zeros(count, bool) if keep_bad or image.bad_bands is None else image.bad_bands
    if bad.all():
        raise ValueError(f"the image marks all of its bands as bad; {remedy('keep_bad_bands')}")
    filled = ~rule.missing(pixels[:, ~bad]).all(axis=1)
    if not filled.any():
        raise ValueError(f"every pixel examined is no-data; check the image, or {remedy('nodata')}")
    pixels = pixels[filled]
    missing = rule.missing(pixels)
    reasons = {"marked as bad": bad, "with no data in most pixels": missing.mean(axis=0) > 0.5}
    constant = ((pixels == pixels[0]) | missing).all(axis=0)
    if not keep_bad and len(pixels) >= 10 and not constant.all():
        reasons["holding one fill value throughout"] = constant & (pixels[0] <= 0)
    return reasons


def _valid_pixels(
    pixels: NDArray[Any], rule: NoData, total: Any, notes: list[Decision]
) -> NDArray[Any]:
    missing = rule.missing(pixels)
    lost = missing.any(axis=1)
    if lost.all():
        raise ValueError(
            f"every pixel examined lacks some band; {remedy('drop_bands')} or {remedy('nodata')}"
        )
    of = f"of {len(pixels):,} {'sampled ' if len(pixels) < total else ''}pixels"
    message = f"None {of} is no-data."
    if lost.any():
        fills = listing((f"{value:g}" for value in np.unique(pixels[missing])), 3)
        message = f"{lost.sum():,} {of} are no-data, holding {fills}."
    notes.append(decision("no-data", message, "nodata"))
    return pixels[~lost]


def _calibration(
    image: Image,
    kept: NDArray[Any],
    pixels: NDArray[Any],
    given: float | None,
    notes: list[Decision],
) -> tuple[Any, Any]:
    """Return the scale and the offset that make reflectance of the kept bands."""
    scale: Any
    offset: Any = 0.0
    if given is not None:
        scale, reason = given_scale(given, bright_level(pixels), "image")
    elif image.scale is None:
        integers = pixels.dtype.kind in "iu"
        scale, reason = infer_scale(bright_level(pixels), "image", integers=integers)
    else:
        scale = np.broadcast_to(image.scale, image.data.shape[-1])[kept]
        if image.offset is not None:
            offset = np.broadcast_to(image.offset, image.data.shape[-1])[kept]
        level = bright_level(pixels / scale + offset)
        if not 0.001 <= level <= 2:
            raise ValueError(
                f"the image's declared scale gives values near {level:.4g}, which is not "
                f"reflectance; convert it to reflectance, or {remedy('image_scale')}"
            )
        reason = "as the file declares"
        if np.ptp(scale) > 0 or np.any(offset):
            reason = "on average, by the scale and offset that the file declares for each band"
    notes.append(scale_decision("image", float(np.mean(scale)), reason))
    return scale, offset
