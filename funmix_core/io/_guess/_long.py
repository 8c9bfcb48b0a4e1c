"""Long tables, which have one row for each spectrum and band."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._call._labels._band_names import band_key
from .._files import MAX_LOADED_BYTES, check_size
from .._match._resample import resample
from .._metadata._spectra import Spectra, blank_fills
from ._cells import Numbers, Row, is_number, is_value
from ._labels import AXIS, COUNTER, NAME, PERCENT, REFLECTANCE, is_attribute, not_spectra


def read_long(header: Row | None, data: list[Row], reader: Numbers) -> Spectra | None:
    """Gather the rows of each spectrum, or return None if the table is not of this kind."""
    labels = header.cells if header else [""] * len(data[0].cells)
    data = [row for row in data if row.cells[0].lower() not in ("total", "sum")] or data
    columns = list(zip(*(row.cells for row in data), strict=True))
    if (axis := _axis(labels, columns)) is None:
        return None
    bands = columns[axis]
    columns = [_filled_down(column, bands) for column in columns]
    wordy = [k for k, c in enumerate(columns) if _is_wordy(c)]
    keys = [
        k for k, label in enumerate(labels) if k != axis and (k in wordy or is_attribute(label))
    ]
    keys = [k for k in keys if 2 * len(set(columns[k])) <= len(data) and all(columns[k])]
    keys.sort(key=lambda k: (not NAME.fullmatch(labels[k]), k not in wordy))
    named = bool(keys and NAME.fullmatch(labels[keys[0]]))
    if 4 * len(set(bands)) > 3 * len(bands) and not named:
        return None
    owners = _owners(bands, [columns[k] for k in keys], named=named)
    firsts = np.unique(owners, return_index=True)[1]
    steady = [
        k
        for k, column in enumerate(columns)
        if k != axis and len(set(zip(owners, column, strict=True))) == firsts.size
    ]
    measured = [k for k in range(len(labels)) if k not in (axis, *wordy, *keys)]
    table = np.array([reader.values(row, measured) for row in data]).T
    others = not_spectra([labels[k] for k in measured], table) if measured else set()
    kept = [at for at, k in enumerate(measured) if at not in others and not is_attribute(labels[k])]
    kept = [at for at in kept if measured[at] not in steady] or kept
    kept = [at for at in kept if REFLECTANCE.search(labels[measured[at]])] or kept
    if len(kept) != 1:
        raise ValueError(
            "its wavelengths repeat, as in a table with one row for each spectrum and band, but it "
            f"has {len(kept)} columns of values; label one of them 'reflectance'"
        )
    places: Any = bands if axis in wordy else [reader.values(row, [axis])[0] for row in data]
    order = list(dict.fromkeys(places)) if axis in wordy else np.unique(places).tolist()
    check_size((firsts.size, len(order)), 8, MAX_LOADED_BYTES, "the library")
    if axis not in wordy and not np.isfinite(order).all():
        raise ValueError("some wavelengths are missing; correct them in the file")
    position = {band: at for at, band in enumerate(order)}
    values = np.full((firsts.size, len(order)), np.nan)
    values[owners, [position[band] for band in places]] = table[kept[0]]
    found = Spectra(values, scale=100.0 if PERCENT.search(labels[measured[kept[0]]]) else None)
    found.columns = {
        labels[k] or f"column {k + 1}": [columns[k][f] for f in firsts] for k in steady
    }
    if namers := [k for k in keys if k in steady]:
        naming = next((k for k in namers if named or len(set(columns[k])) > 1), namers[0])
        found.names = [columns[naming][first] for first in firsts]
    if axis in wordy:
        found.bands = {"band_names": tuple(order)}
    else:
        found.bands = {"wavelengths": np.array(order), "units": labels[axis]}
        _fill_between(values, found.bands["wavelengths"], owners, places)
    return found


def _is_wordy(column: tuple[str, ...]) -> bool:
    words = len(column) - sum(map(is_value, column))
    return words >= max(1, sum(map(is_number, column)))


def _filled_down(column: tuple[str, ...], bands: Sequence[str]) -> tuple[str, ...]:
    """Repeat a word that is given once for a spectrum, until the bands start again."""
    if all(column) or any(map(is_number, column)):
        return column
    filled = list(column)
    for k in range(1, len(filled)):
        if not filled[k] and bands[k] != bands[0] != bands[1]:
            filled[k] = filled[k - 1]
    return tuple(filled)


def _axis(labels: list[str], columns: list[tuple[str, ...]]) -> int | None:
    """Find the column of wavelengths, or else that of band names or numbers."""
    for k, label in enumerate(labels):
        if AXIS.search(label) and 2 * sum(map(is_number, columns[k])) > len(columns[k]):
            whole = sum(map(is_number, labels)) < 2  # or the bands are in the header after all
            return k if whole and not is_attribute(label) else None
    for k, label in enumerate(labels):
        of_bands = label.lower().startswith(("band", "chan")) and COUNTER.fullmatch(label)
        if of_bands and all(is_number(cell) or band_key(cell) for cell in set(columns[k])):
            return k
    for k, column in enumerate(columns[:2] if len(labels) <= 3 and not any(labels) else ()):
        uses = Counter(column)
        if all(re.fullmatch(r"[2-9]\d\d(\.\d*)?|\d{4}(\.\d*)?", cell) for cell in uses):
            return k if len(uses) > 2 and len(set(uses.values())) == 1 else None
    return None


def _owners(bands: Sequence[str], keys: list[tuple[str, ...]], *, named: bool) -> list[int]:
    """Number each row's spectrum, by as few of the `keys` as tell the spectra apart."""

    def distinct(*columns: Sequence[Any]) -> int:
        return len(set(zip(*columns, strict=True)))

    used = keys[:named]
    for column in keys[named:]:
        if distinct(bands, *used, column) > distinct(bands, *used):
            used.append(column)
    seen, numbers, owners = Counter[Any](), dict[Any, int](), []
    for band, *key in zip(bands, *used, strict=True):
        seen[band, *key] += 1  # spectra of one name follow one another
        owners.append(numbers.setdefault((seen[band, *key], *key), len(numbers)))
    if len({(count, *key) for (_, *key), count in seen.items()}) > len({k[1:] for k in seen}):
        raise ValueError(
            "some of its wavelengths repeat within a spectrum; give each spectrum a name of its "
            "own, and each of its wavelengths one row"
        )
    return owners


def _fill_between(values: Any, centres: Any, owners: list[int], places: list[float]) -> None:
    """Interpolate each spectrum at the wavelengths that only others have."""
    stated = np.zeros(values.shape, bool)
    stated[owners, np.searchsorted(centres, places)] = True
    for k in np.flatnonzero(~stated.all(axis=1)):
        own = blank_fills(values[k : k + 1, stated[k]])
        values[k] = resample(own, centres[stated[k]], centres)[0]
