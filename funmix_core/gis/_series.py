"""A further date on the bands of the first, so that one calibration serves both."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._checks import listing
from .._base._messages import option
from ..io import Image, Library, Matched, match

# Twin satellites' bands differ by less: Sentinel-2A's and 2B's last by 0.75% of its wavelength.
_SAME_BAND = 0.01
# The keywords of the decisions about bands, which were made for the first image.
_OF_BANDS = ("resampling", "image_wavelengths", "keep_bad_bands", "min_coverage")


def match_alike(image: Image, first: Image, matched: Matched, **options: Any) -> Matched:
    """Make another image of the same sensor ready for the ``apply`` of the first one's result.

    Parameters
    ----------
    image : io.Image
        A further date or tile, on any grid and with any scale.
    first : io.Image
        The image that the result was made on.
    matched : io.Matched
        That image as reflectance, with the library or none.
    **options
        The keywords of ``io.match`` for reading an image, such as ``image_scale``.

    Returns
    -------
    io.Matched
        With the reflectance of `image` on the q bands of `matched`, and the same library.

    Raises
    ------
    ValueError
        If the image lacks one of those bands, or has no data in it.
    """
    wanted, count = _partners(image, first, matched), image.data.shape[-1]
    # A library that is missing in all other bands leaves just these, in the same order.
    atoms = matched.library if len(matched.library) else np.ones((1, len(wanted))).cumsum(axis=1)
    spectra = np.full((len(atoms), count), np.nan)
    spectra[:, wanted] = atoms
    centres = np.full(count, np.nan)
    centres[wanted] = matched.bands + 1 if matched.wavelengths is None else matched.wavelengths
    own = {"resampling": "none", "keep_bands": None, "drop_bands": None, "min_coverage": 0}
    library = Library(spectra, ("",) * len(spectra))
    found = match(replace(image, wavelengths=centres), library, **options | own)
    if lost := np.setdiff1d(wanted, found.bands).tolist():
        raise _lacking(matched, np.isin(wanted, lost), "has no usable data in")
    notes = [note for note in found.decisions if note["keyword"] not in _OF_BANDS]
    return replace(matched, image=found.image, bands=found.bands, decisions=tuple(notes))


def _partners(image: Image, first: Image, matched: Matched) -> NDArray[Any]:
    """Return the image's band for each of the q that the first one kept."""
    if image.wavelengths is not None and first.wavelengths is not None:
        centres = first.wavelengths[matched.bands]
        apart = np.nan_to_num(np.abs(image.wavelengths[:, None] / centres - 1), nan=np.inf)
        alike = image.data.shape[-1] == first.data.shape[-1]
        if alike and (np.diagonal(apart[matched.bands]) <= _SAME_BAND).all():
            return matched.bands  # by position, since narrow bands may drift past each other
        nearest = apart.argmin(axis=0)
        lacks = (apart.min(axis=0) > _SAME_BAND) | (np.bincount(nearest)[nearest] > 1)
        if lacks.any():
            raise _lacking(matched, lacks, "lacks")
        return nearest
    names, theirs = image.band_names or (), first.band_names or ()
    if names and len(set(names)) == len(names) and sorted(names) == sorted(theirs):
        return np.array([names.index(theirs[band]) for band in matched.bands])
    if image.data.shape[-1] != first.data.shape[-1]:
        raise ValueError(
            f"it has {image.data.shape[-1]} bands and the first image {first.data.shape[-1]}; give "
            "images of one sensor, or their wavelengths"
        )
    return matched.bands


def _lacking(matched: Matched, which: NDArray[Any], verb: str) -> ValueError:
    bands = map(str, matched.bands[which] + 1)
    if matched.wavelengths is not None:
        bands = map("{:.6g} nm".format, matched.wavelengths[which])
    return ValueError(
        f"it {verb} the first image's bands {listing(bands, 6)}; give images of one sensor, or "
        f"leave those bands out of all with {option('drop_bands')}"
    )
