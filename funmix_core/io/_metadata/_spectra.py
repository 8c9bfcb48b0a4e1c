"""What every library reader hands over, before units and scale are settled."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._records import Decision

FEW_BANDS = 20  # of a multispectral sensor, at most

# Points whose coordinates are not recognised look like a table of spectra without wavelengths.
IF_POINTS = (
    "if its rows are labelled points, give a CSV whose coordinates are named lon and lat, x and y, "
    "or wkt"
)
TABLE_LAYOUT = "The library table has"  # how the decision begins by which a table is known

# Records that libraries keep among their spectra, known by their names.
_ROLES = {
    "wavelengths": r"wavelengths?([ _(\[]|$)",
    "widths": r"resolution *($|in |[(\[])|bandpass( |$)|fwhm|band[ _]?widths?($|[ _(\[])",
    "good": r"(bbl|good[ _]?(wavelengths?|bands?)|(is[ _])?(good|valid|used?|keep))$",
    "bad": r"(is[ _])?bad([ _]?bands?)?$",
    "other": r"error ?bars?( |$)|data value = channel|wavenumbers?( |$)|(total|sum)$"
    r"|(.*_)?(std|sd|stdev|stddev|uncertainty)$|(std\.?|standard) dev|(qa|qc|quality|flags?|mask)$"
    r"|(.*[\W_])?(ir)?radiance(?![a-z])|(ir)?rad(\.|_| ?\(|$)"
    r"|(norm\. |raw[ _])?(dn|counts)(\W|_|$)|.*_rad$|.*[(\[][mµun]?w[ /.·*]+c?m",
}


@dataclass
class Spectra:
    """Stored values (m, p) with whatever the file says about them."""

    values: NDArray[Any]
    names: list[str] | None = None
    bands: dict[str, Any] = field(default_factory=dict)  # Library's band fields, in file units
    columns: dict[str, list[str]] = field(default_factory=dict)  # attributes of the spectra
    likely_classes: str | None = None  # the column to use if none is labelled as classes
    scale: float | None = None
    auxiliary: set[int] = field(default_factory=set)  # no spectra, whatever their names say
    notes: list[Decision] = field(default_factory=list)


def role_of(name: str) -> str | None:
    """Return a key of `_ROLES` for a record that is no spectrum."""
    label = name.strip().lower()[:200]
    return next((role for role, rule in _ROLES.items() if re.match(rule, label)), None)


def blank_fills(values: NDArray[Any], nodata: float | None = None) -> NDArray[Any]:
    """Return a float64 copy with NaN for `nodata` and for values that can only be fills."""
    with np.errstate(invalid="ignore"):  # damaged data may hold signalling NaNs
        out = np.array(values, dtype=np.float64, order="C")
    missing = ~np.isfinite(out) | (out <= -999) | (out >= 1e30)
    if nodata is not None:
        missing |= np.isclose(out, nodata, rtol=1e-7, atol=0)
    out[missing] = np.nan
    return out


def smooth_axis(values: NDArray[Any]) -> str | None:
    """Say whether spectra lie in "rows" or "columns", if one way is clearly smoother."""
    if min(values.shape) < 3:
        return "rows" if values.shape[0] < values.shape[1] else "columns"
    if values.shape[0] == values.shape[1] <= FEW_BANDS:
        return None  # broad bands are not smooth, and no count would show a wrong guess
    clean = np.nan_to_num(blank_fills(values))
    down, along = (np.median(np.abs(np.diff(clean, 2, axis=axis))) for axis in (0, 1))
    return "rows" if 2 * along < down else "columns" if 2 * down < along else None


def fill_bands(spectra: NDArray[Any]) -> NDArray[Any]:
    """Mark the bands in which all spectra (m, p) hold one value; with only two, that is 0."""
    low, high = np.fmin.reduce(spectra), np.fmax.reduce(spectra)
    counts = np.isfinite(spectra).sum(axis=0)
    constant = (low == high) & np.where(low == 0, len(spectra) > 1, counts > 2)
    varied = np.any(low < high)
    return np.asarray(constant & (varied | (low == 0)))
