"""What every library reader hands over, before units and scale are settled."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._records import Decision

# Records that libraries keep among their spectra, known by their names.
_ROLES = {
    "wavelengths": r"wavelengths?( |$)",
    "widths": r"resolution *($|in |[(\[])|bandpass( |$)|fwhm",
    "other": r"error ?bars?( |$)|data value = channel|wavenumbers?( |$)|(total|sum)$",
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
    notes: list[Decision] = field(default_factory=list)


def role_of(name: str) -> str | None:
    """Return "wavelengths", "widths" or "other" for a record that is no spectrum."""
    label = name.strip().lower()
    return next((role for role, rule in _ROLES.items() if re.match(rule, label)), None)


def blank_fills(values: NDArray[Any], nodata: float | None = None) -> NDArray[Any]:
    """Return a float64 copy with NaN for `nodata` and for values that can only be fills."""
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
    clean = np.nan_to_num(blank_fills(values))
    down, along = (np.median(np.abs(np.diff(clean, 2, axis=axis))) for axis in (0, 1))
    return "rows" if 2 * along < down else "columns" if 2 * down < along else None
