"""What a column holds, by its label or by its values."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._call._labels._sensors import has_centres
from ..._call._labels._wavelengths import in_nanometres, unit_of
from .._metadata._spectra import role_of
from .._metadata._units import is_index

AXIS = re.compile(r"wave ?(len|num)|lambda|λ|^\W*(wl|wvl|wave?|nm|[uµμ]m|microns?)(\W|_|$)", re.I)
NAME = re.compile(r"((spectr(a|um)|sample|endmember|material|file)[ _]?)?names?", re.I)
CLASS = re.compile(r"class|categor|^level|^(group|material|label|type|(land.?)?cover)s?$", re.I)
UNIT = re.compile(r"[(\[]?(nm|[uµμ]m|%|percent|-|)[)\]]?", re.I)
PERCENT = re.compile(r"(?<!\d)(?<!\d )(percent(age)?|%\s*[)\]]?$|(?<![a-z])pct$)|^%", re.I)
REFLECTANCE = re.compile(r"refl|^rho|^tgt\./ref|^values?$|^r$", re.I)
COUNTER = re.compile(r"(band|channel|chan|index|no|nr|id)?[ _.#]*(no|nr|number)?\.?", re.I)
IDENTIFIER = re.compile(
    r"(.*[\W_]|f|o|object|point|sample)?id|(.*[\W_])?(index|no|nr|num|number)\.?|unnamed: 0|#"
    r"|sample|spectrum|plot|point|pixel|scan|rep(licate)?",
    re.I,
)
# What a table of sampled pixels or of field samples says of each, besides its spectrum.
PROPERTY = re.compile(
    r"(.*[\W_])?(x|y|lat(itude)?|lon(g(itude)?)?|eastings?|northings?|row|col(umn)?|class|code"
    r"|label|flags?|qa|qc|quality|mask|year|date|doy|elevation|altitude|area)"
    r"|class.*|[xy]_?coord.*|landcover|cover|type|group|category",
    re.I,
)
_MEASURED_BESIDE = re.compile(
    r"(white|dark)?[ _]?(ref(erence)?|target|tgt|panel|current)?\.?( ?[(\[].*)?", re.I
)


def name_column(labels: list[str]) -> int | None:
    """Find the column whose label says that it holds names."""
    return next((k for k, label in enumerate(labels) if NAME.fullmatch(label)), None)


def is_attribute(label: str) -> bool:
    """Tell the label of a name, an identifier, a class or a position."""
    return any(rule.fullmatch(label[:100]) for rule in (NAME, IDENTIFIER, PROPERTY))


def numbered_series(labels: list[str]) -> list[list[int]]:
    """Find the runs of three or more labels that differ only in a number, the longest first."""
    groups: dict[str, list[int]] = {}
    for k, label in enumerate(labels):
        if (stem := re.sub(r"\d+", "#", label)) != label:
            groups.setdefault(stem, []).append(k)
    return sorted((group for group in groups.values() if len(group) > 2), key=len, reverse=True)


def counts_up(values: NDArray[Any]) -> bool:
    """Tell whether values go up one by one from near zero."""
    return values.size > 2 and is_index(values) and np.median(np.diff(values)) == 1


def like_wavelengths(values: NDArray[Any]) -> bool:
    """Tell whether values run one way, bar overlaps, over a range that light can have."""
    values = np.trim_zeros(values)
    if values.size < 2 or not np.all(values > 0) or is_index(values):
        return False
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    ratios = values[1:] / values[:-1]
    unit, nm = unit_of(values), in_nanometres(values)
    # Numbers in µm that end below the red are more likely a spectrum of reflectance.
    plausible = unit == "nm" or (unit == "um" and nm.max() >= 700)
    plausible = plausible and nm.min() >= 150 and nm.max() < 300_000
    if values.max() < 1.3 and steps.size > 10:  # a rising spectrum, unless it is evenly spaced
        usual = np.median(steps)
        plausible = plausible and np.mean(np.abs(steps - usual) < 0.5 * usual) > 0.8
    gentle = ratios.max() < 5 and ratios.min() > 0.2
    return bool(plausible and gentle and np.mean(steps > 0) >= 0.9)


def is_axis(values: NDArray[Any], others: NDArray[Any]) -> bool | None:
    """Tell unlabelled values that are `like_wavelengths` from a rising spectrum among `others`.

    Return None if they could be either.
    """
    centres = np.trim_zeros(values)
    low, high, top = centres.min(), centres.max(), np.nanmax(others, initial=0)
    # Spectra of one table share a scale: 0 to 1, percent, or times 10000.
    if high >= 150 > top or high > 1.5 >= top or high > 20_000 or (low < 2.6 and top > 5 * high):
        return True
    nm = in_nanometres(centres)
    optical = nm.min() >= 300 and nm.max() <= 2600 and centres.size == values.size
    if centres.size > 3:
        # A grid is even in wavelength or in wavenumber. A spectrometer's steps may vary threefold.
        spreads = (np.percentile(abs(np.diff(x)), [20, 80]) for x in (nm, 1 / nm))
        allowed = 3 if optical and centres.size > 20 else 1.1
        if any(longer <= allowed * shorter for shorter, longer in spreads):
            return True
    if centres.size > 2 and has_centres(nm, 0.015):
        return True
    return None if optical else False


def is_counter(label: str, values: NDArray[Any]) -> bool:
    """Tell a column that numbers the rows, or the bands that are left of more."""
    steps = np.diff(values)
    if not (steps.size and np.all(values == np.round(values))):
        return False
    if COUNTER.fullmatch(label) or IDENTIFIER.fullmatch(label):
        counted = np.median(steps) == 1 or (label and is_index(values))
        return bool(counted and np.all(steps > 0))
    return bool(steps.size > 3 and np.all(steps == steps[0]) and abs(steps[0]) == 1)


def not_spectra(labels: list[str], table: NDArray[Any]) -> set[int]:
    """Find, among columns (k, p), the codes, the flags and what reflectance was computed from."""
    whole = np.all(np.isnan(table) | (table == np.round(table)), axis=1)
    ratio = any(REFLECTANCE.search(label) for label in labels)
    fractions = not whole.all() and np.nanmax(table[~whole]) < 2
    found = set()
    for k, (label, values) in enumerate(zip(labels, table, strict=True)):
        levels = np.unique(values[~np.isnan(values)])
        few = 1 < levels.size <= min(8, values.size / 3) and not whole.all()
        binary = levels.tolist() == [0, 1] and np.nanmax(table) > 2
        large = fractions and levels.max(initial=0) > 2
        coded = whole[k] and (few or binary or large or (levels.size <= 8 and is_attribute(label)))
        if coded or (ratio and label and _MEASURED_BESIDE.fullmatch(label)):
            found.add(k)
    named = {k for k, label in enumerate(labels) if role_of(label)}
    return found | named if len(found) < len(labels) else named
