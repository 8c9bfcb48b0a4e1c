"""Put a library on an image's bands: by wavelength, by name or by position."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._checks import listing
from ..._call._labels._band_names import band_keys, is_count
from ..._call._labels._sensors import fitting
from .._metadata._spectra import FEW_BANDS, IF_POINTS, TABLE_LAYOUT, fill_bands
from .._metadata._units import check_wavenumbers
from .._metadata._which_sensor import NEAR, agreeing
from .._records import Decision, Image, Library, advice, decided, decision, spelled
from ._bands import counted
from ._resample import resample, same_bands


def library_on_image_bands(
    image: Image,
    library: Library,
    unusable: NDArray[Any],
    resampling: str,
    keep_bad: bool,
    notes: list[Decision],
) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """Return the library (m, p) on all of the image's bands, and those bands' centres."""
    spectra = np.where(np.isfinite(library.spectra), library.spectra, np.nan)
    blank = fill_bands(spectra) | (False if library.bad_bands is None else library.bad_bands)
    if blank.any() and not keep_bad:
        spectra[:, blank] = np.nan
        message = f"Ignored {counted(blank.sum(), 'library band')}: bad, or one value throughout."
        notes.append(decision("library bands", message, "keep_bad_bands"))
    source, target = library.wavelengths, image.wavelengths
    check_wavenumbers(image, library)
    if resampling != "none" and (source is None) != (target is None):
        if source is None:
            source = _by_other_side(library, image, "library", notes)
        else:
            target = _by_other_side(image, library, "image", notes)
    if source is None or target is None or resampling == "none":
        lacking = "image" if target is None else "library"
        why = "as asked" if resampling == "none" else f"since the {lacking} has no wavelengths"
        partners = None if resampling == "none" else _namesakes(image, library)
        if partners is None:
            spectra, source = _by_position(spectra, image, library, unusable, why)
            message = f"Bands are paired by position, {why}."
        else:
            spectra, source = _taken(spectra, partners), _taken(source, partners)
            names = np.array(image.band_names)[partners >= 0]
            message = f"Bands are paired by their names: {listing(names, 13)}."
        target = source if target is None else target
    elif same_bands(source, target):
        message = "The library is already on the image's bands."
    elif resampling == "auto" and (partners := _neighbours(source, target, library)) is not None:
        spectra, apart = (
            _taken(spectra, partners),
            np.nanmax(abs(_taken(source, partners) - target)),
        )
        message = f"Bands are paired with the library's nearest, at most {apart:.3g} nm away."
    else:
        spectra, message = _resampled(spectra, source, target, library.widths, image, resampling)
    notes.append(decision("resampling", message, "resampling"))
    return spectra, target


def _by_other_side(
    item: Image | Library, other: Image | Library, side: str, notes: list[Decision]
) -> NDArray[Any] | None:
    """Return the centres of numbered bands, if the other's few bands fit one sensor's reading."""
    names, centres = item.band_names or (), np.asarray(other.wavelengths)
    keys, centres = band_keys(names), centres[np.isfinite(centres)]
    if not all(keys) or centres.size > FEW_BANDS:
        return None
    if set(keys) == set(band_keys(other.band_names or ())):
        return None  # the names pair them
    found = []
    for sensor in fitting(names, keys):
        apart = np.abs(sensor.fields(keys)["wavelengths"][:, None] / centres - 1)
        nearest = apart.argmin(axis=1)
        if np.all(apart.min(axis=1) < NEAR) and np.unique(nearest).size == nearest.size:
            found.append((apart.min(axis=1).max(), sensor.name, sensor))
    keyword = "image_wavelengths" if side == "image" else "wavelengths"
    sensors = [sensor for *_, sensor in sorted(found)]
    if not (best := agreeing(sensors, keys)):
        if sensors:
            raise ValueError(
                f"the {side}'s bands {listing(names)} could be those of "
                f"{listing(sensor.name for sensor in sensors)}; {advice(keyword)}"
            )
        return None
    message = f"The {side}'s bands are taken as those of {best.name}, since these fit the other's."
    notes.append(decision(f"{side} wavelengths", message, keyword))
    return np.asarray(best.fields(keys)["wavelengths"])


def _taken(values: Any, partners: NDArray[Any]) -> Any:
    """Give each image band its partner's values, and NaN if it has none."""
    return None if values is None else np.where(partners >= 0, values[..., partners], np.nan)


def _namesakes(image: Image, library: Library) -> NDArray[Any] | None:
    """Return each image band's namesake in the library, or -1; None if names are no help."""
    sides = image.band_names or (), library.band_names or ()
    ours, theirs = (
        [key or " ".join(n.lower().split()) for key, n in zip(band_keys(names), names, strict=True)]
        for names in sides
    )
    common = set(ours) & set(theirs)
    if len(common) < 2 or any(keys.count(key) > 1 for keys in (ours, theirs) for key in common):
        return None
    if any(map(is_count, sides)) and set(ours) != set(theirs):
        return None
    return np.array([theirs.index(key) if key in common else -1 for key in ours])


def _neighbours(source: NDArray[Any], target: NDArray[Any], library: Library) -> Any:
    """Pair the bands of two multispectral sensors, if most are the same but for a few nm."""
    if not (1 < source.size <= FEW_BANDS and np.isfinite(target).sum() <= FEW_BANDS):
        return None
    # The reach is a few nm or a part of the band's width, but never far towards the next band.
    spacing = np.sort(np.abs(source[:, None] - source), axis=1)[:, 1]
    widths = 0 if library.widths is None else library.widths
    reach = np.minimum(np.maximum(np.maximum(6, 0.01 * source), 0.3 * widths), 0.25 * spacing)
    distances = np.nan_to_num(np.abs(target[:, None] - source), nan=np.inf)
    nearest = distances.argmin(axis=1)
    partners = np.where(distances.min(axis=1) <= reach[nearest], nearest, -1)
    paired = np.unique(partners[partners >= 0]).size
    return (
        partners if paired >= max(2, 0.75 * min(source.size, np.isfinite(target).sum())) else None
    )


def _resampled(
    spectra: NDArray[Any], source: Any, target: Any, widths: Any, image: Image, resampling: str
) -> tuple[NDArray[Any], str]:
    wanted = image.widths if resampling == "auto" else None
    spectra, averaged = resample(
        spectra, source, target, source_widths=widths, target_widths=wanted
    )
    covered = int(np.isfinite(spectra).any(axis=0).sum())
    if not covered:
        raise ValueError(
            f"the image ({np.nanmin(target):g} to {np.nanmax(target):g} nm) and the library "
            f"({source.min():g} to {source.max():g} nm) have no common bands; if a unit is "
            f"wrong, {advice('image_units')} or {spelled('library_units')}"
        )
    how = "linear interpolation"
    if averaged >= covered:
        how = "averaging over each band's width"
    elif averaged:
        how += f" ({covered - averaged}) or averaging over the band's width ({averaged})"
    return spectra, f"The library's {source.size} bands are resampled to the image's by {how}."


def _by_position(
    spectra: NDArray[Any], image: Image, library: Library, unusable: NDArray[Any], why: str
) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """Pair bands in order; one side may already have had its bad bands cut out."""
    count, filled, centres = unusable.size, np.isfinite(spectra).any(axis=0), library.wavelengths
    if spectra.shape[1] == count:
        return spectra, centres
    if filled.sum() == count:
        return spectra[:, filled], None if centres is None else centres[filled]
    if spectra.shape[1] == (~unusable).sum():
        partners = np.where(unusable, -1, np.cumsum(~unusable) - 1)
        return _taken(spectra, partners), _taken(centres, partners)
    lacking = {"image_wavelengths": image.wavelengths, "wavelengths": centres}
    fix = " and ".join(spelled(keyword) for keyword, known in lacking.items() if known is None)
    fixes = [f"pass {fix}" if fix else f"leave {spelled('resampling')} out"]
    if len(spectra) == count and decided(library, "spectra_in"):
        fixes.append(advice("spectra_in"))
    if spectra.shape[1] in image.data.shape and decided(image, "band_axis"):
        fixes.append(advice("band_axis"))
    if centres is None and any(x["message"].startswith(TABLE_LAYOUT) for x in library.decisions):
        fixes.append(IF_POINTS)
    raise ValueError(
        f"the image's {counted(count, 'band')} and the library's {spectra.shape[1]} must be paired "
        f"by position, {why}; {', or '.join(fixes)}"
    )
