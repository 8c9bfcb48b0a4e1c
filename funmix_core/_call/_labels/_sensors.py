"""The bands of well-known sensors, and which of them a set of band names can mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funmix_core._call._labels._band_names import is_count, unknown_light


@dataclass(frozen=True)
class Sensor:
    """A sensor's bands, and the signs by which it is known."""

    name: str
    bands: str  # "keys centre width" for each, in nm; a key is a `band_key`
    source: str  # of those values
    named: str  # how the name of a file or of its bands speaks of it
    counts: tuple[int, ...] = ()  # the n for which B1 to Bn are its bands, and no mere count
    unused: str = ""  # keys of its other bands: panchromatic, thermal, or of no fixed centre

    @property
    def table(self) -> dict[str, tuple[float, float]]:
        """The centre and the width for each key."""
        rows = [row.split() for row in self.bands.split(",")]
        return {key: (float(at), float(width)) for *keys, at, width in rows for key in keys}

    @property
    def numbered(self) -> list[str]:
        """The keys of its bands that are numbers, in its own order."""
        return [key for key in self.table if key[0] == "B"]

    def fields(self, keys: Sequence[str | None]) -> dict[str, Any]:
        """Return the wavelengths and widths of some bands, NaN for those that it lacks."""
        table = self.table
        centres, widths = np.array([table.get(key or "", (np.nan,) * 2) for key in keys]).T
        return {"wavelengths": centres, "widths": widths, "units": "nm"}


_INDICES = "awesome-spectral-indices/awesome-spectral-indices, output/bands.json"
_TMART = "yulunwu8/tmart, tmart/AEC/read_metadata_S2.py"
_MSI = (
    "B1 coastal {} 21, B2 blue {} 66, B3 green {} 36, B4 red {} 31, B5 rededge1 {} 15, "
    "B6 rededge2 {} 15, B7 rededge3 {} 20, B8 nir nir1 {} 106, B8A nir08 nir2 {} 21, "
    "B9 nir09 {} 20, B10 cirrus {} 31, B11 swir1 {}, B12 swir2 {}"
)


def _sentinel(satellite: str, values: str, source: str, named: str) -> Sensor:
    return Sensor(f"Sentinel-2{satellite}", _MSI.format(*values.split(",")), source, named)


COLOURS = Sensor(
    "no particular sensor",
    "coastal 443 20, blue 485 65, green 560 60, red 660 40, rededge1 704 15, rededge2 740 15, "
    "rededge3 783 20, nir nir1 845 100, nir08 865 25, nir09 945 20, cirrus 1374 25, "
    "swir1 1620 100, swir2 2205 190",
    "nominal",
    named="(?!)",
    unused="rededge",
)
SENTINEL_2 = _sentinel(
    "",
    "442.7,492.4,559.8,664.6,704.1,740.5,782.8,832.8,864.7,945.1,1373.5,1613.7 91,2202.4 175",
    f"Sentinel-2A in {_INDICES}; B10 from a product's MTD_MSIL2A.xml, its width nominal",
    r"s2[ad]|sentinel.?2?|sen2[ad]?|msil[12][ac]|hls.?s30",
)
OLI = Sensor(
    "Landsat 8 and 9",
    "B1 coastal 443 16, B2 blue 482 60, B3 green 561.4 57, B4 red 654.6 37, B5 nir nir08 864.7 28, "
    "B6 swir1 1608.9 85, B7 swir2 2200.7 187, B9 cirrus 1373.4 20",
    f"nominal; the centres of B1 to B7 lie within 3 nm of those in {_INDICES}",
    r"l[co]?0?[89]|landsat.?[89]|lnd0[89]|oli|hls.?l30",
    counts=(5, 7, 8, 9, 10, 11),
    unused="B8 B10 B11",
)
TM = Sensor(
    "Landsat 4 to 7",
    "B1 blue 485 70, B2 green 560 80, B3 red 660 60, B4 nir nir08 835 130, B5 swir1 1650 200, "
    "B7 swir2 2215 270",
    f"{_INDICES}: B4 of Landsat 7, B7 of Landsat 5",
    r"l[te]0?[457]|l[57]|landsat.?[457]|lnd0[457]|e?tm",
    counts=(3, 4, 5, 7, 8),
    unused="B6 B8",
)
_MODIS = Sensor(
    "MODIS",
    "B1 red 645 50, B2 nir nir08 858.5 35, B3 blue 469 20, B4 green 555 20, B5 1240 20, "
    "B6 swir1 1640 24, B7 swir2 2130 50",
    f"{_INDICES}; B5 nominal",
    r"modis|m[oyc]d(09|43)\w*",
    counts=(2, 4, 7),
)
# Where several fit and agree, the first counts.
SENSORS = (
    COLOURS,
    _sentinel(
        "B",
        "442.3,492.1,559,665,703.8,739.1,779.7,833,864,943.2,1376.9,1610.4 94,2185.7 185",
        f"{_INDICES}; B10 nominal",
        r"(s|sen|sentinel.?)2b",
    ),
    _sentinel(
        "C",
        "444.2,489,560.6,666.5,707.1,741.1,784.7,834.6,865.6,945,1375,1612 91,2191.3 180",
        f"{_TMART}; B9, B10 and all widths nominal",
        r"(s|sen|sentinel.?)2c",
    ),
    SENTINEL_2,
    OLI,
    TM,
    _MODIS,
    Sensor(
        "ASTER",
        "B1 green 560 80, B2 red 660 60, B3 B3N nir 820 80, B4 1650 100, B5 2165 40, B6 2205 40, "
        "B7 2260 50, B8 2330 70, B9 2395 70",
        "stac-utils/stactools, stactools_aster/stactools/aster/constants.py; B8's centre nominal",
        r"aster|ast_?(0[79]|l1)\w*",
        counts=(3, 9, 14),
        unused="B3B B10 B11 B12 B13 B14",
    ),
    Sensor(
        "SuperDove",
        "B1 coastal 441.5 21, B2 blue 490 50, B3 greeni 531 36, B4 green 565 36, B5 yellow 610 20, "
        "B6 red 665 30, B7 rededge 705 16, B8 nir 865 40",
        _INDICES,
        r"superdove|psb.?sd|planet(scope)?|analyticms",
        counts=(8,),
    ),
    Sensor(
        "WorldView-2 and 3",
        "B1 coastal 425 50, B2 blue 480 60, B3 green 545 70, B4 yellow 605 40, B5 red 660 60, "
        "B6 rededge 725 40, B7 nir1 832.5 125, B8 nir2 950 180",
        f"{_INDICES}; B6 and B8 nominal",
        r"wv.?0?[23]|worldview",
        counts=(8,),
    ),
)
SATELLITES = [sensor for sensor in SENSORS if sensor.name.startswith(SENTINEL_2.name)]
# What stands before a band's number in the products of some sensors only.
_PREFIXES = {
    r"(?<![a-z])sr_b\d(?![\da])": (OLI, TM),
    r"sur_refl_b|nadir_reflectance_band": (_MODIS,),
}


def fitting(names: Sequence[str], keys: Sequence[str | None]) -> list[Sensor]:
    """Return the sensors that have a band of its own for each of the names' keys."""
    known = [key for key in keys if key]
    if len(known) < 2 or is_count(names) or unknown_light(names):
        return []
    found = []
    for sensor in SENSORS:
        table = sensor.table
        places = [table.get(key, key) for key in known]
        # Thermal and panchromatic bands come only in stacks that have the six usual ones too.
        whole = sensor is COLOURS or len(set(known) & set(table)) >= 6
        allowed = {*table, *(sensor.unused.split() if whole else ())}
        if set(known) <= allowed and len(set(places)) == len(known):
            found.append(sensor)
    if owners := prefixed(names):  # such a product has no thermal or panchromatic band
        found = [s for s in found if s in owners and set(known) <= set(s.table)]
        return found
    if set(known) == {f"B{k + 1}" for k in range(len(known))}:
        return [sensor for sensor in found if len(known) in sensor.counts]
    return found


def prefixed(names: Sequence[str]) -> tuple[Sensor, ...]:
    rules = (rule for rule in _PREFIXES if any(re.search(rule, n, re.IGNORECASE) for n in names))
    return _PREFIXES.get(next(rules, ""), ())


def has_centres(
    values: NDArray[Any], tolerance: float, sensors: Sequence[Sensor] = SENSORS
) -> bool:
    """Tell whether one sensor has a band near each of the values in nm."""
    tables = (np.array([centre for centre, _ in sensor.table.values()]) for sensor in sensors)
    return any(np.all(np.abs(values[:, None] / t - 1).min(axis=1) < tolerance) for t in tables)
