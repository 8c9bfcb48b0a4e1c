"""Bring an image and a library onto the same bands and the same scale."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._base._checks import choice
from .._metadata._units import bright_level, change_units, given_scale, scale_decision, superseding
from .._records import Image, Library, Matched, spelled
from ._bands import Bands, select_atoms
from ._pairing import library_on_image_bands
from ._survey import ImageSurvey, checked


def match(
    image: Image,
    library: Library | None,
    *,
    image_units: str | None = None,
    library_units: str | None = None,
    image_scale: float | None = None,
    image_offset: float | None = None,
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
    library : Library or None
        The spectra, on any bands. With None, only the image is made ready.
    image_units, library_units : {"nm", "um", "mm", "m", "angstrom", "cm-1"}, optional
        Unit of the wavelengths in the file, in place of the reader's choice.
    image_scale, library_scale : float, optional
        The stored value that means a reflectance of 1, such as 10000. It replaces the
        file's own scale; a declared offset stays.
    image_offset : float, optional
        What is added to the image after that division, such as -0.1, in place of the declared
        offset. A value beyond ±1 is in stored units, such as -1000, and is added before it.
    nodata : float, optional
        The stored value of missing pixels, in place of the declared one and of any guess.
        NaN says that there is none.
    keep_bands, drop_bands : sequence of (low, high), optional
        Closed ranges of the image's bands to use or to leave out: in nm, or in band numbers
        from 1 if neither side has wavelengths.
    keep_bad_bands : bool, default False
        Use the bands that are marked as bad, hold a constant fill, or are lost to water vapour.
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
        If the two have no bands in common, or the image's scale or offset is ambiguous.

    Notes
    -----
    Without a declared scale, the 99th percentile of the values decides, or the 90th if only noisy
    bands exceed 1.5. Up to 2 it means a scale of 1. In an image, 12 to 150 means 100 unless the
    values are integers, and 1200 to 20000 means 10000. In a library, those ranges begin at 2 and
    at 1000. A guess of 10000 is refused if nothing in the image would be dark, which suggests an
    undeclared offset; ``image_offset=0`` accepts it.

    Besides the declared value, no-data is NaN, −9999 or less, the largest 16-bit value, and a pixel
    that has the same value in all bands if that is at most 0 or at least 255. A band that most
    pixels lack is dropped. A large scene is judged from a sample of four million values.

    The water vapour windows of 1340 to 1445 nm and 1790 to 1968 nm are dropped if their centres are
    far darker or brighter than both sides. So they stay in laboratory images, and where a product
    has interpolated them. This rule was tried on real crops from NEON and AVIRIS-NG.

    Two sensors of at most 20 bands are paired band by band if most centres agree within about 1%.
    If only one side declares wavenumbers, and the other's numbers fit them better as cm⁻¹ than as
    nm, there is a warning.
    """
    if not isinstance(image, Image) or not isinstance(library, Library | None):
        raise TypeError("match takes the results of read_image and read_library, in that order")
    choice("resampling", resampling, ("auto", "linear", "none"))
    if min_coverage is not None and not 0 <= min_coverage <= 1:
        raise ValueError(f"{spelled('min_coverage')} must be from 0 to 1, not {min_coverage}")
    image = change_units(checked(image), "image", image_units)
    if library is not None:
        library = change_units(checked(library), "library", library_units)
        library = _rescaled(library, library_scale)
    notes = [*image.decisions, *(library.decisions if library else ())]

    survey = ImageSurvey(image, nodata, keep_bad_bands, notes)
    spectra, centres = np.empty((0, image.data.shape[-1])), image.wavelengths
    if library is not None:
        spectra, centres = library_on_image_bands(
            image, library, survey.unusable, resampling, keep_bad_bands, notes
        )
    bands = Bands(centres, image.data.shape[-1], notes)
    survey.drop_unusable(bands)
    bands.restrict(keep_bands, drop_bands)
    atoms, names, classes = np.arange(0), tuple[str, ...](), None
    if library is not None:
        uncovered = np.asarray(np.isnan(spectra).all(axis=0))
        bands.drop(uncovered, "not covered by the library", "resampling")
        atoms = select_atoms(spectra, library.names, bands, min_coverage)
        names = tuple(library.names[k] for k in atoms)
        classes = library.classes and tuple(library.classes[k] for k in atoms)
    kept = bands.in_order()
    spectra = np.ascontiguousarray(spectra[np.ix_(atoms, kept)], dtype=np.float32)
    return Matched(
        image=survey.reflectance(kept, image_scale, image_offset, spectra if library else None),
        library=spectra,
        wavelengths=None if centres is None else centres[kept],
        bands=kept,
        atoms=atoms,
        names=names,
        classes=classes,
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
