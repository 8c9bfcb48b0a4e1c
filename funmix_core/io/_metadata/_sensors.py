"""What the names of bands say: a wavelength, or a band of a well-known sensor."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._units import unit_in

Table = dict[str, tuple[float, float]]  # each band's nominal centre and width in nm

SENTINEL_2: Table = {
    "B1": (442.7, 21),
    "B2": (492.4, 66),
    "B3": (559.8, 36),
    "B4": (664.6, 31),
    "B5": (704.1, 15),
    "B6": (740.5, 15),
    "B7": (782.8, 20),
    "B8": (832.8, 106),
    "B8A": (864.7, 21),
    "B9": (945.1, 20),
    "B10": (1373.5, 31),
    "B11": (1613.7, 91),
    "B12": (2202.4, 175),
}
_OLI: Table = {
    "B1": (443, 16),
    "B2": (482, 60),
    "B3": (561.4, 57),
    "B4": (654.6, 37),
    "B5": (864.7, 28),
    "B6": (1608.9, 85),
    "B7": (2200.7, 187),
    "B9": (1373.4, 20),
}
_TM: Table = {
    "B1": (485, 70),
    "B2": (560, 80),
    "B3": (660, 60),
    "B4": (835, 130),
    "B5": (1650, 200),
    "B7": (2215, 270),
}
_COLOURS: Table = {
    "coastal": (443, 20),
    "blue": (485, 65),
    "green": (560, 60),
    "red": (660, 40),
    "rededge1": (704, 15),
    "rededge2": (740, 15),
    "rededge3": (783, 20),
    "nir": (845, 100),
    "nir08": (865, 25),
    "nir09": (945, 20),
    "cirrus": (1374, 25),
    "swir1": (1620, 100),
    "swir2": (2205, 190),
}
_SYNONYMS = {"swir16": "swir1", "swir22": "swir2", "nearinfrared": "nir", "aerosol": "coastal"}
_SYNONYMS |= {"coastalaerosol": "coastal", "nir1": "nir", "nir2": "nir08", "rededge4": "nir08"}
SENSORS = {
    "Sentinel-2": (SENTINEL_2, r"(?<![a-z0-9])s2[a-d]?(?![a-z0-9])|sentinel|msil[12]"),
    "Landsat 8 and 9": (_OLI, r"(?<![a-z])(l[co]0?[89]|landsat.?[89]|oli(?![a-z]))"),
    "Landsat 4 to 7": (_TM, r"(?<![a-z])(l[te]0?[457]|landsat.?[457]|e?tm(?![a-z]))"),
}

_NUMBERED = re.compile(r"(?<![a-z0-9])(?:b|band[ _-]?)0*(8a|[12]?\d?\d)(?![a-z0-9]|[.,]\d)")
_MEASURED = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?)[ _]*(nanomet|micromet|micron|nm|[uµμ]m)", re.I)
_BARE = re.compile(r"[a-z_ ]*?(\d{3,4}(?:\.\d+)?|\d\.\d+)", re.I)
_NOT_LIGHT = re.compile(
    r"(?<![a-z])(alpha|mask|msk|qa|scl|quality|flags?|aot|wvp|tci|nd[a-z]i|st_b\d+)(?![a-z])", re.I
)


def band_key(name: str) -> str | None:
    """Reduce the likes of "SR_B04" to "B4" and "SWIR 1" to "swir1"; None for other names."""
    name = name[:200].lower()
    if _NOT_LIGHT.search(name):
        return None
    if found := _NUMBERED.search(name):
        return f"B{found[1].upper()}"
    word = re.sub(r"^(sr|nbart?)_|[\W_]|band", "", name)
    word = _SYNONYMS.get(word, word)
    return word if word in _COLOURS else None


def states_wavelength(name: str) -> bool:
    """Tell the likes of "Band 3 (560 nm)" and "Rrs_560"."""
    coded = re.fullmatch(
        r"(rrs|rhos?|sr|refl(ectance)?|wavelength)[ _]?\d{3,4}(\.\d+)?", name, re.I
    )
    return bool(coded or _MEASURED.search(name[:200]))


def is_count(names: Sequence[str]) -> bool:
    """Tell names such as "Band 1", "Band 2", which programs give to any bands."""
    return all(re.fullmatch(rf"band[ _-]?0*{k}", n, re.I) for k, n in enumerate(names, 1))


def not_light(names: Sequence[str]) -> Any:
    """Mark the bands that are named as masks, flags or indices."""
    return np.array([bool(_NOT_LIGHT.search(name[:200])) for name in names])


def sensor_in(text: str) -> str | None:
    """Find the sensor that a file's name speaks of."""
    return next((name for name, (_, hint) in SENSORS.items() if re.search(hint, text, re.I)), None)


def bands_of(table: Table, names: Sequence[str]) -> dict[str, Any]:
    """Return the wavelengths and widths of named bands, NaN for those not in `table`."""
    centres, widths = np.array(
        [table.get(band_key(n) or "", (np.nan,) * 2) for n in names], float
    ).T
    return {"wavelengths": centres, "widths": widths, "units": "nm"}


def from_names(names: Sequence[str], file_name: str) -> tuple[dict[str, Any], str] | None:
    """Return the wavelengths that the names give, NaN for some bands, and how they give them."""
    light = len(names) - not_light(names).sum()
    for pattern in (_MEASURED.search, _BARE.fullmatch):
        found = [pattern(name[:200]) for name in names]
        centres = np.array([float(f[1]) if f else np.nan for f in found])
        unit = next((unit_in(f[2]) for f in found if f and f.lastindex == 2), None)
        stated = centres[np.isfinite(centres)]
        counted = unit is None and np.all(stated % 1 == 0) and np.any(stated < 300)
        if 2 * stated.size > light and not counted:
            return {"wavelengths": centres, "widths": None, "units": unit or ""}, "state them"
    keys = [key for key in map(band_key, names) if key]
    if len(keys) < 2 or len(set(keys)) < len(keys) or is_count(names):
        return None
    if set(keys) <= set(_COLOURS):
        return bands_of(_COLOURS, names), "are colours, taken at their usual centres"
    if sensor := _sensor(set(keys), " ".join(names), file_name):
        return bands_of(SENSORS[sensor][0], names), f"are those of {sensor}"
    return None


def _sensor(keys: set[str], names: str, file_name: str) -> str | None:
    if not keys <= set(SENTINEL_2):
        return None
    if "B8A" in keys:
        return "Sentinel-2"
    numbers = sorted(int(key[1:]) for key in keys)
    counted = numbers == list(range(1, len(keys) + 1))
    named = sensor_in(names) or sensor_in(file_name)
    if named and not (counted and named == "Sentinel-2"):
        return named
    if "SR_B" in names.upper():  # only the later Landsats reflect in band 6
        older = {"B1", "B5", "B7"} <= keys
        return "Landsat 8 and 9" if "B6" in keys else "Landsat 4 to 7" if older else None
    # Landsat has no band 12, and its band 8 is not stacked with the others.
    uneven = len(set(np.diff(numbers))) > 1
    return "Sentinel-2" if uneven and ("B12" in keys or keys & {"B8", "B10"} == {"B8"}) else None
