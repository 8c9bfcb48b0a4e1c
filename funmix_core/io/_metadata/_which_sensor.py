"""Which sensor a file is from, by its name and the names of its bands."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._call._labels._band_names import band_keys
from ..._call._labels._sensors import (
    COLOURS,
    OLI,
    SATELLITES,
    SENSORS,
    SENTINEL_2,
    TM,
    Sensor,
    fitting,
    prefixed,
)

NEAR = 0.03  # two sensors' centres of one band differ by less, as a share of the wavelength


def sensors_in(text: str) -> list[Sensor]:
    """Find the sensors that a name speaks of. A satellite stands in for Sentinel-2 at large."""
    word = r"(?<![a-z0-9])(?:{})(?![a-z])"
    found = [s for s in SENSORS if re.search(word.format(s.named), text, re.IGNORECASE)]
    return [s for s in found if s is not SENTINEL_2 or len(set(found) & set(SATELLITES)) == 1]


def agreeing(sensors: Sequence[Sensor], keys: Sequence[str | None]) -> Sensor | None:
    """Return the first sensor if all put the bands at about the same wavelengths."""
    centres = [sensor.fields(keys)["wavelengths"] for sensor in sensors]
    same = all(np.allclose(c, centres[0], rtol=NEAR, equal_nan=True) for c in centres)
    return sensors[0] if sensors and same else None


def sensor_of(names: Sequence[str], file_name: str) -> tuple[Sensor, dict[str, Any]] | None:
    """Return the one sensor that the names fit, and their wavelengths. Band names count first."""
    keys = band_keys(names, file_name)
    found = fitting(names, keys)
    spoken = sensors_in(" ".join(names)) or sensors_in(file_name)
    if likely := [sensor for sensor in found if sensor in spoken]:
        found = likely
    elif COLOURS in found and not {"nir", "nir08"} <= set(keys):  # both are Sentinel-2's
        found = [COLOURS]
    elif SENTINEL_2 in found and _is_usual_sentinel(keys, spoken, file_name):
        found = [SENTINEL_2]
    elif found == [OLI, TM] and {"B1", "B5", "B7"} <= set(keys):
        found = [TM]  # whoever stacks these bands of the later Landsats takes band 6 as well
    elif "B3N" not in keys and not prefixed(names) and any(k and k[0] == "B" for k in keys):
        found = []  # many sensors number their bands, and most are not in the table
    sensor = agreeing(found, keys)
    return (sensor, sensor.fields(keys)) if sensor else None


def _is_usual_sentinel(keys: Sequence[str | None], spoken: list[Sensor], file_name: str) -> bool:
    """Tell the bands that people stack of Sentinel-2, and of no other sensor."""
    numbers = {int(key[1:]) for key in keys if key and re.fullmatch(r"B\d+", key)}
    if "B8A" in keys or not numbers:
        return bool({"B8A", "nir08", "rededge1", "swir1", "swir2"} & set(keys))
    # Landsat has no band 12, and its band 8 is not stacked with the others.
    own = 12 in numbers or numbers & {8, 10} == {8}
    if re.search(r"(?<![a-z0-9])s2(?![a-z0-9])", file_name, re.IGNORECASE) and not spoken:
        return own or max(numbers) <= 4  # "S2" may as well be a site or a season
    return own and not spoken and len(set(np.diff(sorted(numbers)))) > 1
