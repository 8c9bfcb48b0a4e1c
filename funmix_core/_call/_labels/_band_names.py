"""What the names of bands say by themselves: a wavelength, a number or a colour."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funmix_core._call._labels._wavelengths import are_band_numbers, unit_in

_COLOUR = re.compile(
    r"coastal|blue|greeni?|yellow|red|rededge[123]?|nir(0[89]|[12]|broad)?|cirrus|swir[123]"
)
_SYNONYMS = {
    "coastal": "aerosol coastalaerosol coastalblue ultrablue",
    "greeni": "green1",
    "rededge1": "re1 rededge70",
    "rededge2": "re2 rededge74",
    "rededge3": "re3 rededge78",
    "nir": "nearinfrared",
    "nirbroad": "broadnir",
    "nir08": "nirnarrow narrownir rededge4 re4",
    "nir09": "watervapor watervapour",
    "swir1": "swir16 shortwaveinfrared1",
    "swir2": "swir22 shortwaveinfrared2",
}
_USUAL = {word: key for key, words in _SYNONYMS.items() for word in words.split()}
# Products that use a colour's name for another band, each with a pattern for a text that has
# the band names, their keys and the file's name.
_DIALECTS = (
    # Digital Earth Australia's Sentinel-2 has swir_2 at 1610 nm and swir_3 at 2200 nm.
    (r"(?!.* swir1 ).*( swir3 |nbart?_(nir_[12]|red_edge))", {"swir2": "swir1", "swir3": "swir2"}),
    # FORCE and HLS call the narrow band NIR, as it is Landsat's.
    (r".*( nirbroad |sen2[a-d]|hls)", {"nir": "nir08", "nirbroad": "nir"}),
)

NUMBERED = re.compile(
    r"(?<![a-z0-9])(?:b|band[ _-]?)0*(8a|3[nb]|[12]?\d?\d)(?![a-z0-9]|[.,]\d)", re.I
)
MEASURED = re.compile(
    r"(?<![\d.])(\d+(?:\.\d+)?)[ _]*(nanomet|micromet|micron|nm|[uµμ]m|cm\^?-1)", re.I
)
BARE = re.compile(r"[a-z_ ]*?(\d{3,4}(?:\.\d+)?|\d\.\d+)", re.I)
_NOT_LIGHT = re.compile(
    r"(?<![a-z])(alpha|f?mask|msk|qai?|qc|scl|quality|flags?|aot|wvp|tci|nd[a-z]i|st_b\d+)(?![a-z])",
    re.I,
)


def band_key(name: str) -> str | None:
    """Reduce the likes of "SR_B04" to "B4" and "SWIR 1" to "swir1"; None for other names."""
    name = name[:200].lower()
    if _NOT_LIGHT.search(name):
        return None
    if found := NUMBERED.search(name):
        return f"B{found[1].upper()}"
    word = re.sub(r"^(sr|boa|nbart?)_|[\W_]|band", "", name)
    word = _USUAL.get(word, word)
    return word if _COLOUR.fullmatch(word) else None


def band_keys(names: Sequence[str], file_name: str = "") -> list[str | None]:
    """Return each name's `band_key`, with a colour meaning what the other names show it to."""
    keys = [band_key(name) for name in names]
    text = " ".join(["", *filter(None, keys), *names[:20], file_name, ""]).lower()
    for sign, meanings in _DIALECTS:
        if re.match(sign, text):
            keys = [key and meanings.get(key, key) for key in keys]
    return keys


def unknown_light(names: Sequence[str]) -> bool:
    """Tell whether a name speaks of reflected light in a way that is not understood."""
    light = re.compile(r"(?<![a-z])(nir|swir|red|green|blue)|(nir|swir)(?![a-z])", re.I)
    return any(light.search(n) and not band_key(n) and not _NOT_LIGHT.search(n) for n in names)


def states_wavelength(name: str) -> bool:
    """Tell the likes of "Band 3 (560 nm)" and "Rrs_560"."""
    coded = re.fullmatch(
        r"(rrs|rho[stw]?|sr|refl(ectance)?|wavelength)[ _]?\d{3,4}(\.\d+)?", name, re.I
    )
    return bool(coded or MEASURED.search(name[:200]))


def is_count(names: Sequence[str]) -> bool:
    """Tell names such as "Band 1", "Band 2", which programs give to any bands."""
    return all(re.fullmatch(rf"band[ _-]?0*{k}", n, re.I) for k, n in enumerate(names, 1))


def not_light(names: Sequence[str]) -> NDArray[Any]:
    """Mark the bands that are named as masks, flags or indices."""
    return np.array([bool(_NOT_LIGHT.search(name[:200])) for name in names])


def stated_in(names: Sequence[str]) -> dict[str, Any] | None:
    """Return the wavelengths that most of the names state, NaN for the other bands."""
    light = len(names) - not_light(names).sum()
    for pattern in (MEASURED.search, BARE.fullmatch):
        found = [pattern(name[:200]) for name in names]
        centres = np.array([float(f[1]) if f else np.nan for f in found])
        unit = next((unit_in(f[2]) for f in found if f and f.lastindex == 2), None)
        unit = unit or next((unit_in(f.string) for f in found if f), None)
        stated = centres[np.isfinite(centres)]
        counted = unit is None and are_band_numbers(stated)
        if 2 * stated.size > light and not counted:
            return {"wavelengths": centres, "widths": None, "units": unit or ""}
    return None
