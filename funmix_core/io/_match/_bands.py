"""Choose the bands and the atoms that an image and a library have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._checks import listing
from ..._call._labels._wavelengths import unit_of
from .._records import Decision, advice, decision, spelled

Ranges = Sequence[tuple[float, float]]

_SINGLE_WAVELENGTH_TOLERANCE = 0.02
"""The most that a single wavelength may lie from the band it selects, as a fraction of itself.

It is a round value, about the half-width of a multispectral band.
"""


class Bands:
    """The image's bands that are still in use, with a record of why the others are not."""

    def __init__(self, centres: NDArray[Any] | None, count: int, notes: list[Decision]) -> None:
        self.positions = np.arange(1, count + 1) if centres is None else centres
        self.unit = "by number" if centres is None else "nm"
        self.kept = np.ones(count, dtype=bool)
        self.notes = notes

    def drop(self, marked: NDArray[Any], reason: str, keyword: str, remedy: str = "") -> None:
        """Stop using the marked bands. If none is left, advise the `remedy` or the `keyword`."""
        dropped = marked & self.kept
        if not dropped.any():
            return
        what = f"{reason} ({self._ranges(dropped)})"
        self.kept = self.kept & ~dropped
        if not self.kept.any():
            raise ValueError(
                f"no common bands remain after dropping those {what}; {remedy or advice(keyword)}"
            )
        message = f"Dropped {counted(dropped.sum(), 'band')} {what}."
        self.notes.append(decision("bands", message, keyword))

    def restrict(self, keep: Ranges | None, drop: Ranges | None) -> None:
        """Apply the ranges that the user asked for."""
        if keep is not None:
            self.drop(~self._within(keep, "keep_bands"), "outside those asked for", "keep_bands")
        if drop is not None:
            self.drop(self._within(drop, "drop_bands"), "left out as asked", "drop_bands")

    def _within(self, ranges: Ranges, keyword: str) -> NDArray[Any]:
        """Mark the bands inside any of the closed ranges, and record the ranges that hold none.

        A range whose ends are equal is a single wavelength, and selects the band that it falls in.
        """
        name, keyword = keyword, spelled(keyword)
        try:
            low, high = np.asarray(ranges, dtype=np.float64).reshape(len(ranges), 2).T
        except (TypeError, ValueError) as error:
            raise ValueError(f"{keyword} must be (low, high) pairs, not {ranges!r}") from error
        if not np.all(low <= high):
            raise ValueError(f"{keyword} must have the low end of each range first: {ranges!r}")
        if self.unit == "nm" and unit_of(high) == "um" and high.max() < np.nanmin(self.positions):
            raise ValueError(f"{keyword} is in nm, so {ranges!r} holds no band; multiply by 1000")
        inside = (low <= self.positions[:, None]) & (self.positions[:, None] <= high)
        if self.unit == "nm":
            for k in np.flatnonzero((low == high) & ~inside.any(axis=0)):
                inside[:, k] = self._band_at(low[k])
        if (empty := ~inside.any(axis=0)).any():
            spans = (
                f"{a:g}" if a == b else f"{a:g}-{b:g}"
                for a, b in zip(low[empty], high[empty], strict=True)
            )
            message = f"The image has no band at {listing(spans)} {self.unit}."
            self.notes.append(decision("bands", message, name))
        return np.asarray(inside.any(axis=1))

    def _band_at(self, wavelength: float) -> NDArray[Any]:
        """Mark the nearest band, unless it is farther off than the bands are from each other."""
        distances = np.nan_to_num(np.abs(self.positions - wavelength), nan=np.inf)
        steps = np.diff(np.unique(self.positions[np.isfinite(self.positions)]))
        spacing = np.median(steps) if steps.size else np.inf
        limit = min(spacing, _SINGLE_WAVELENGTH_TOLERANCE * wavelength)
        return np.asarray((distances == distances.min()) & (distances < limit))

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
        known = np.isfinite(self.positions[indices]).all()
        positions = self.positions[indices] if known else indices + 1
        runs = np.split(positions, np.flatnonzero(np.diff(indices) > 1) + 1)
        spans = (f"{r.min():.0f}" + (f"-{r.max():.0f}" if r.size > 1 else "") for r in runs)
        return f"{listing(spans)} {self.unit if known else 'by number'}"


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
    remedy = f"lower {spelled('min_coverage')}, or leave it out"
    bands.drop(coverage < min_coverage, "that too many spectra lack", "min_coverage", remedy)
    whole = barrier < min_coverage
    if not whole.any():
        raise ValueError(
            f"no library spectrum has all of the common bands; {advice('min_coverage')}"
        )
    if not whole.all():
        lost = [names[k] for k in np.flatnonzero(~whole).tolist()]
        message = (
            f"Dropped {len(lost)} of {len(names)} atoms for missing bands: {listing(lost, 3)}."
        )
        bands.notes.append(decision("atoms", message, "min_coverage"))
    return np.flatnonzero(whole)


def counted(number: Any, noun: str) -> str:
    """Put a number before a noun."""
    return f"{number} {noun}{'' if number == 1 else 's'}"
