"""Units of wavelength and scales of reflectance."""

import re
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._base._messages import DataWarning, warn
from ..._call._labels._wavelengths import NANOMETRES, SPELLINGS, to_nanometres, unit_in, unit_of
from .._records import Decision, Image, Library, advice, decision, spelled

Banded = TypeVar("Banded", Image, Library)

USUAL = "Landsat Collection 2 has 36363.64 and -0.2, Sentinel-2 since 2022 has 10000 and -0.1"

_BY_SIZE = "judging by their size"


def is_index(values: NDArray[Any]) -> bool:
    """Tell whether the values count bands rather than measure them."""
    values = values[values != 0] if (values == 0).sum() > 1 else values
    if values.size < 2 or not np.all(values == np.round(values)):
        return False
    # Whole numbers this small are no nanometres, and nobody measures at whole micrometres.
    steps = np.abs(np.diff(values))
    low = values[values > 0].min(initial=np.inf)
    return bool(steps.any() and values.min() >= 0 and low < (100 if np.median(steps) == 1 else 30))


def settle_units(item: Banded, side: str, given: str | None) -> Banded:
    """Convert a freshly read record, whose `units` is the file's label, to nanometres."""
    keyword, centres, widths = f"{side}_units", item.wavelengths, item.widths
    declared = unit_in(item.units)
    unit = None if given is None else _given_unit(given, keyword)
    if centres is None or (unit is None and _are_numbers(centres, item.units)):
        return replace(item, wavelengths=None, widths=None, units="nm")
    if not (known := np.isfinite(centres) & (centres > 0)).any():
        return replace(item, wavelengths=None, widths=None, units="nm")
    centres = np.where(known, centres, np.nan)
    low, high = centres[known].min(), centres[known].max()
    if unit is not None:
        reason = "as asked"
    elif (unit := unit_of(centres, declared)) is not None:
        by_size = _BY_SIZE + (f", though labelled {declared}" if declared else "")
        reason = "as the file declares" if unit == declared else by_size
    else:
        raise ValueError(
            f"wavelengths from {low:g} to {high:g} are neither clearly nm nor um; {advice(keyword)}"
        )
    if widths is not None and not np.all(widths[known] > 0):
        widths = None
    if widths is not None and unit in ("um", "nm"):  # the widths may be in the other of the two
        share = np.median(widths[known] / centres[known])
        widths = widths / 1000 if share > 1 else widths * 1000 if share < 1e-4 else widths
    centres, widths = to_nanometres(centres, widths, unit)
    message = f"The {side}'s wavelengths, {low:g} to {high:g}, are read as {unit}, {reason}."
    notes = superseding(item.decisions, decision(f"{side} units", message, keyword))
    return replace(item, wavelengths=centres, widths=widths, units=unit, decisions=notes)


def change_units(item: Banded, side: str, given: str | None) -> Banded:
    """Read a settled record's wavelengths again, in another unit."""
    if given is None or item.wavelengths is None:
        return item
    if item.units == "cm-1":  # this conversion is its own inverse
        centres, widths = to_nanometres(item.wavelengths, item.widths, "cm-1")
    else:
        factor = NANOMETRES[item.units]
        centres = item.wavelengths / factor
        widths = None if item.widths is None else item.widths / factor
    return settle_units(replace(item, wavelengths=centres, widths=widths), side, given)


def check_wavenumbers(image: Image, library: Library) -> None:
    """Warn if one side is in cm-1, and the other's guessed nm would fit it better as cm-1 too."""
    for side, item, other in (("image", image, library), ("library", library, image)):
        guessed = any(
            x["keyword"] == f"{side}_units" and _BY_SIZE in x["message"] for x in item.decisions
        )
        if not (guessed and (item.units, other.units) == ("nm", "cm-1")):
            continue
        own, theirs = np.asarray(item.wavelengths), np.asarray(other.wavelengths)
        as_nm, as_wavenumbers = (
            np.mean((nm >= np.nanmin(theirs)) & (nm <= np.nanmax(theirs)))
            for nm in (own, 1e7 / own)
        )
        if as_wavenumbers > as_nm:
            warn(
                f"the {side}'s wavelengths were taken for nm, but fit the other's wavenumbers "
                f"better as cm-1; {advice(f'{side}_units')} with the right unit",
                DataWarning,
            )


def superseding(notes: tuple[Decision, ...], new: Decision) -> tuple[Decision, ...]:
    """Add a decision in place of any earlier one on its topic."""
    return (*(note for note in notes if note["topic"] != new["topic"]), new)


def bright_level(values: NDArray[Any]) -> float:
    """Return a high value that a few spikes do not move."""
    measured = values[np.isfinite(values) & (values != 0)]
    if not measured.size:
        return 0.0
    high, top = np.percentile(measured, [90, 99])
    # Where the air absorbs, whole runs of bands hold noise far above a reflectance of 1.
    return float(high if high <= 1.5 and top > 2 else top)


def infer_scale(level: float, side: str, *, integers: bool = False) -> tuple[float, str]:
    """Choose among 1, 100 and 10000 from the bright level, and say why."""
    # A dark scene stored times 10000 looks like a bright one stored times 1000, and
    # radiance looks like a low percentage; a library holds neither as a rule.
    least_percent, least_counts = (12, 1200) if side == "image" else (2, 1000)
    reason = f"since its bright values are near {level:.4g}"
    if level <= 2:
        return 1.0, reason
    if least_percent <= level <= 150 and not integers:
        return 100.0, reason
    if least_counts <= level <= 20_000:
        return 10_000.0, reason
    raise ValueError(
        f"the {side}'s bright values are near {level:.4g}, which is not clearly reflectance as "
        f"0 to 1, percent or times 10000; {advice(f'{side}_scale')} with the value that means 1"
        + (f", and {spelled('image_offset')} if it has one: {USUAL}" if side == "image" else "")
    )


def given_scale(scale: float, level: float, side: str) -> tuple[float, str]:
    """Check a scale that the user gave."""
    if not (np.isfinite(scale) and scale > 0):
        raise ValueError(f"{spelled(f'{side}_scale')} must be a positive number, not {scale}")
    if scale < 1 and level > 2:
        raise ValueError(
            f"a scale divides the stored values, so {scale:g} would take them to "
            f"{level / scale:.3g}; {advice(f'{side}_scale')} with {1 / scale:g}"
        )
    return float(scale), "as asked"


def scale_decision(side: str, scale: float, reason: str) -> Decision:
    """Record the divisor that makes reflectance."""
    action = "taken as reflectance from 0 to 1" if scale == 1 else f"divided by {scale:g}"
    return decision(f"{side} scale", f"The {side} is {action}, {reason}.", f"{side}_scale")


def _given_unit(text: str, keyword: str) -> str:
    unit = unit_in(text)
    if unit is None:
        raise ValueError(f"{spelled(keyword)} must be one of {', '.join(SPELLINGS)}, not {text!r}")
    return unit


def _are_numbers(centres: NDArray[Any], label: str) -> bool:
    if re.fullmatch(r"\s*(index|band( ?numbers?)?|channel)s?\s*", label, re.IGNORECASE):
        return True
    thermal = unit_in(label) == "um" and centres.min() >= 3 and centres.max() <= 16
    return is_index(centres) and not thermal
