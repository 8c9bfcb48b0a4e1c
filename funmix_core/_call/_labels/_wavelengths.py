"""Wavelengths: their units, and how far two centres of one band may differ."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

NANOMETRES = {"nm": 1.0, "um": 1e3, "mm": 1e6, "m": 1e9, "angstrom": 0.1}
"""The nanometres in each unit of length."""

SPELLINGS = {
    "cm-1": r"wave[ _]?num|cm[ ^*{(]*[-−⁻][1¹]|1 ?/ ?cm|(inverse|reciprocal|per) c(m|enti)",
    "nm": r"nanomet|(?<![a-z])nm(?![a-z])",
    "um": r"micromet|micron|(?<![a-z])[uµμ]m(?![a-z])",
    "mm": r"millimet|^mm$",
    "angstrom": r"angstr",
    "m": r"^(m|meters?|metres?)$",
}
"""For each unit, a pattern for the ways in which files and attributes name it."""

_SHORTEST_NM = 100
"""No instrument for reflectance measures below this. So smaller numbers are in a larger unit."""

_LATEST_START_NM = 30_000
_LONGEST_NM = 300_000
"""A spectrum starts in the thermal infrared at the latest, and ends in the far infrared."""

_LEAST_WHOLE_NM = 300
"""Whole numbers without a unit are band numbers if one is below this. Sunlight starts here."""

_PART_OF_SPACING = 0.25
"""Two centres of one band differ by at most this part of the distance between bands.

Sentinel-2's nominal centres need 0.18, for band 8. At 0.5 a centre could belong to either of two
bands.
"""

_PART_OF_WAVELENGTH = 0.05
"""A further limit for a band that is far from all others, as a part of its wavelength.

The near-infrared bands of Landsat 8 and Sentinel-2 differ by 0.04.
"""

_ROUNDING_NM = 0.5
"""The most by which a centre moves if it is rounded to whole nanometres."""


def unit_in(text: str | None) -> str | None:
    """Find the wavelength unit that a label names."""
    label = (text or "").strip().lower()
    return next((unit for unit, rule in SPELLINGS.items() if re.search(rule, label)), None)


def unit_of(centres: NDArray[Any], declared: str | None = None) -> str | None:
    """Return the unit of some band centres, or None if it cannot be told.

    Files often declare nm for µm and the reverse, so between those two the size of the numbers
    decides. Centres that are not positive are ignored.
    """
    known = centres[np.isfinite(centres) & (centres > 0)]
    if declared not in (None, "nm", "um") or not known.size:
        return declared
    if known.min() >= _SHORTEST_NM:
        return "nm"
    for unit in ("um", "m"):
        nm = known * NANOMETRES[unit]
        if _SHORTEST_NM <= nm.min() < _LATEST_START_NM and nm.max() < _LONGEST_NM:
            return unit
    return declared


def to_nanometres(
    centres: NDArray[Any], widths: NDArray[Any] | None, unit: str
) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """Convert band centres and widths from `unit`."""
    if unit == "cm-1":
        return 1e7 / centres, None if widths is None else 1e7 * widths / centres**2
    factor = NANOMETRES[unit]
    return np.round(centres * factor, 8), None if widths is None else widths * factor


def in_nanometres(centres: NDArray[Any], declared: str | None = None) -> NDArray[Any]:
    """Convert band centres from their `unit_of`, and leave them as they are if it is unknown."""
    unit = unit_of(centres, declared)
    return centres if unit in (None, "nm") else to_nanometres(centres, None, str(unit))[0]


def are_band_numbers(values: NDArray[Any]) -> bool:
    """Tell whether the numbers that label some bands, with no unit, are no wavelengths."""
    return bool(np.all(values % 1 == 0) and np.any(values[values != 0] < _LEAST_WHOLE_NM))


def centres_agree(
    ours: NDArray[Any], theirs: NDArray[Any], part: float = _PART_OF_SPACING
) -> NDArray[Any]:
    """Mark the bands (p,) whose two centres in nm agree to a `part` of the spacing of `ours`.

    A band's spacing is the larger of the distances to its two neighbours. The smaller one is
    nearly zero wherever two spectrometers overlap.
    """
    ranks = np.argsort(ours, stable=True)
    gaps = np.diff(ours[ranks])
    spacing = np.full(len(ours), np.inf)
    if gaps.size:
        spacing[ranks] = np.fmax(np.append(gaps, 0), np.append(0, gaps))
    tolerance = np.maximum(part * spacing, np.minimum(2 * part * spacing, _ROUNDING_NM))
    return np.abs(ours - theirs) <= np.minimum(tolerance, _PART_OF_WAVELENGTH * np.abs(ours))
