"""Choose the bands and the atoms that an image and a library have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._records import Decision, Image, Library, decision, listing, remedy
from ._resample import resample, same_bands


class Bands:
    """The image's bands that are still in use, with a record of why the others are not."""

    def __init__(self, centres: NDArray[Any] | None, count: int, notes: list[Decision]) -> None:
        self.positions = np.arange(1, count + 1) if centres is None else centres
        self.unit = "by number" if centres is None else "nm"
        self.kept = np.ones(count, dtype=bool)
        self.notes = notes

    def drop(self, marked: NDArray[Any], reason: str, keyword: str) -> None:
        """Stop using the marked bands."""
        dropped = marked & self.kept
        if not dropped.any():
            return
        what = f"{reason} ({self._ranges(dropped)})"
        self.kept = self.kept & ~dropped
        if not self.kept.any():
            raise ValueError(f"no common bands remain: the last are {what}; {remedy(keyword)}")
        message = f"Dropped {_count(dropped.sum(), 'band')} {what}."
        self.notes.append(decision("bands", message, keyword))

    def within(self, ranges: Sequence[tuple[float, float]], keyword: str) -> NDArray[Any]:
        """Mark the bands inside any of the closed ranges."""
        try:
            low, high = np.asarray(ranges, dtype=np.float64).reshape(len(ranges), 2).T
        except (TypeError, ValueError) as error:
            raise ValueError(f"{keyword} must be (low, high) pairs, not {ranges!r}") from error
        if not np.all(low <= high):
            raise ValueError(f"{keyword} must have the low end of each range first: {ranges!r}")
        if self.unit == "nm" and high.size and high.max() < min(30, self.positions.min()):
            raise ValueError(f"{keyword} is in nm, so {ranges!r} holds no band; multiply by 1000")
        inside = (low <= self.positions[:, None]) & (self.positions[:, None] <= high)
        return np.asarray(inside.any(axis=1))

    def in_order(self) -> NDArray[Any]:
        """Return the kept bands' indices by ascending wavelength, and record the outcome."""
        kept = np.flatnonzero(self.kept)
        ordered = kept[np.argsort(self.positions[kept], kind="stable")]
        message = f"Using {kept.size} of {self.kept.size} bands ({self._ranges(self.kept)})"
        message += "." if np.array_equal(kept, ordered) else ", sorted by wavelength."
        self.notes.append(decision("bands", message, "keep_bands"))
        return ordered

    def _ranges(self, marked: NDArray[Any]) -> str:
        indices = np.flatnonzero(marked)
        runs = np.split(self.positions[indices], np.flatnonzero(np.diff(indices) > 1) + 1)
        spans = (f"{r.min():.0f}" + (f"-{r.max():.0f}" if r.size > 1 else "") for r in runs)
        return f"{listing(spans)} {self.unit}"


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
    if not keep_bad:
        blank = np.zeros(spectra.shape[1], bool) if library.bad_bands is None else library.bad_bands
        if len(spectra) > 1:
            blank = blank | ((spectra == 0).any(axis=0) & ~np.nan_to_num(spectra).any(axis=0))
        if blank.any():
            spectra[:, blank] = np.nan
            message = f"Ignored {_count(blank.sum(), 'library band')}: bad, or zero throughout."
            notes.append(decision("library bands", message, "keep_bad_bands"))
    source, target = library.wavelengths, image.wavelengths
    if source is None or target is None or resampling == "none":
        lacking = "image" if target is None else "library"
        why = "as asked" if resampling == "none" else f"since the {lacking} has no wavelengths"
        spectra, source = _by_position(spectra, source, unusable, why)
        message = f"Bands are paired by position, {why}."
        target = source if target is None else target
    elif same_bands(source, target):
        message = "The library is already on the image's bands."
    else:
        widths = image.widths if resampling == "auto" else None
        spectra, averaged = resample(
            spectra, source, target, source_widths=library.widths, target_widths=widths
        )
        covered = int(np.isfinite(spectra).any(axis=0).sum())
        if not covered:
            raise ValueError(
                f"the image ({target.min():g} to {target.max():g} nm) and the library "
                f"({source.min():g} to {source.max():g} nm) have no common bands; if a unit is "
                f"wrong, {remedy('image_units')} or {remedy('library_units')}"
            )
        how = "linear interpolation"
        if averaged >= covered:
            how = "averaging over each band's width"
        elif averaged:
            how += f" ({covered - averaged}) or averaging over the band's width ({averaged})"
        message = f"The library's {source.size} bands are resampled to the image's by {how}."
    notes.append(decision("resampling", message, "resampling"))
    return spectra, target


def select_atoms(
    spectra: NDArray[Any], names: Sequence[str], bands: Bands, min_coverage: float | None
) -> NDArray[Any]:
    """Drop the bands that too many atoms lack; return the atoms that have all the rest."""
    present = np.isfinite(spectra) & bands.kept
    some = present.any(axis=1)
    coverage = present[some].mean(axis=0)
    # An atom survives any threshold above the best coverage of a band that it lacks.
    barrier = np.where(present | ~bands.kept, -1, coverage).max(axis=1)
    if min_coverage is None:
        levels = np.unique(coverage[bands.kept])
        sizes = [(barrier < level).sum() * (coverage >= level).sum() for level in levels]
        min_coverage = float(levels[np.argmax(sizes)])
    bands.drop(coverage < min_coverage, "that too many atoms lack", "min_coverage")
    whole = barrier < min_coverage
    if not whole.any():
        raise ValueError(f"no atom has all of the common bands; {remedy('min_coverage')}")
    if not whole.all():
        lost = [names[k] for k in np.flatnonzero(~whole).tolist()]
        message = (
            f"Dropped {len(lost)} of {len(names)} atoms for missing bands: {listing(lost, 3)}."
        )
        bands.notes.append(decision("atoms", message, "min_coverage"))
    return np.flatnonzero(whole)


def _by_position(
    spectra: NDArray[Any], centres: NDArray[Any] | None, unusable: NDArray[Any], why: str
) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """Pair bands in order; one side may already have had its bad bands cut out."""
    count, filled = unusable.size, np.isfinite(spectra).any(axis=0)
    if spectra.shape[1] == count:
        return spectra, centres
    if filled.sum() == count:
        return spectra[:, filled], None if centres is None else centres[filled]
    if spectra.shape[1] == (~unusable).sum():
        spread = np.full((len(spectra), count), np.nan)
        spread[:, ~unusable] = spectra
        if centres is not None:
            centres = np.interp(np.arange(count), np.flatnonzero(~unusable), centres)
        return spread, centres
    fix = remedy("wavelengths") if centres is None else remedy("band_axis")
    fix = remedy("spectra_in") if len(spectra) == count else fix
    raise ValueError(
        f"the image's {count} bands and the library's {spectra.shape[1]} must be paired by "
        f"position, {why}; give both files wavelengths or the same bands, or {fix}"
    )


def _count(number: Any, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
