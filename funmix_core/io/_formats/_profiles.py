"""EnMAP-Box's libraries: GeoJSON or GeoPackage, with a field that holds a profile as JSON.

A profile has its values `y`, and may have their wavelengths `x`, `xUnit` and `bbl`.
"""

import json
import pickle
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from ..._base._checks import listing
from ..._call._labels._wavelengths import unit_in
from .._files import (
    MAX_LOADED_BYTES,
    RefusalError,
    Request,
    WrongKindError,
    check_size,
    kind_of,
    parsing,
    read_text,
)
from .._guess._labels import name_column
from .._match._resample import resample
from .._metadata._spectra import Spectra, blank_fills
from .._records import advice

KEYWORDS = ("variable",)

Record = dict[str, Any]


def can_open(path: Path, start: bytes) -> bool:
    """Take SQLite, and JSON in any encoding."""
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return kind_of(start) == "SQLite" or bool(re.match(rb'(\[\s*)?\{\s*"', text))


def open_library(path: Path, request: Request) -> Spectra:
    """Read the one field of profiles; the other fields are attributes."""
    found = {
        f"{layer}.{field}" if layer else field: (field, records)
        for layer, records in _layers(path).items()
        for field in dict.fromkeys(k for r in records for k, v in r.items() if _is_profile(v))
    }
    if not found:
        raise WrongKindError(
            "it is JSON or a GeoPackage, but no field holds spectral profiles as JSON; give a "
            "library as EnMAP-Box now saves it, or as CSV"
        )
    chosen = [name for name in found if request.variable in (None, name, *name.split("."))]
    if len(chosen) != 1:
        raise ValueError(f"it has the profiles {listing(found)}; {advice('variable', 'library')}")
    field, records = found[chosen[0]]
    records = [record for record in records if _is_profile(record.get(field))]
    with parsing("spectral profiles"):
        spectra = _joined([record[field] for record in records])
    for key in dict.fromkeys(key for record in records for key in record):
        cells = ["" if record.get(key) is None else record[key] for record in records]
        if all(isinstance(cell, str | int | float) for cell in cells):
            spectra.columns[key] = [str(cell).strip() for cell in cells]
    if (named := name_column(labels := list(spectra.columns))) is not None:
        spectra.names = spectra.columns[labels[named]]
    return spectra


def has_profiles(path: Path, layer: str | None) -> bool:
    """Tell whether a layer, or any, has profiles: as JSON, or pickled as EnMAP-Box once did."""
    return any(
        _is_profile(value) or (isinstance(value, bytes) and value.startswith(pickle.PROTO))
        for name, records in _layers(path).items()
        if layer in (None, name)
        for record in records
        for value in record.values()
    )


def _layers(path: Path) -> dict[str, list[Record]]:
    """Return the attributes of each layer's features, with JSON text in them parsed."""
    with path.open("rb") as file:
        packaged = kind_of(file.read(16)) == "SQLite"
    if not packaged:
        with parsing("GeoJSON"):
            root = json.loads(read_text(path))
            features = root.get("features", [root]) if isinstance(root, dict) else root
            return {"": [_parsed(feature.get("properties") or {}) for feature in features]}
    # A program that has the file open keeps saved edits in a log beside it. Without one, SQLite is
    # told that nothing changes the file, so that it writes no files of its own into the folder.
    path = path.resolve()
    in_use = any(Path(f"{path}-{log}").exists() for log in ("wal", "journal"))
    address = f"{path.as_uri()}?{'mode=ro' if in_use else 'immutable=1'}"
    fix = "close it in other programs, or if it is truncated or damaged, copy it again"
    with parsing("a GeoPackage", fix), closing(sqlite3.connect(address, uri=True)) as base:
        base.row_factory = sqlite3.Row
        layers = {}
        # A view may call functions that only a GIS has, and the tiles of a raster are no profiles.
        tables = (
            "SELECT name FROM gpkg_contents JOIN sqlite_master ON name = table_name COLLATE NOCASE "
            "WHERE type = 'table' AND sql NOT LIKE '%tile_data%'"
        )
        for (name,) in base.execute(tables).fetchall():
            rows = base.execute('SELECT * FROM "{}"'.format(name.replace('"', '""')))
            layers[name] = [_parsed(dict(row)) for row in rows]
        return layers


def _parsed(record: Record) -> Record:
    return {
        key: json.loads(value) if isinstance(value, str | bytes) and _is_object(value) else value
        for key, value in record.items()
    }


def _is_object(text: str | bytes) -> bool:
    start = text[:40] if isinstance(text, str) else text[:40].decode("latin-1")
    return bool(re.match(r'\s*\{\s*"', start)) and '"y"' in str(text)


def _is_profile(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("y"), list) and bool(value["y"])


def _joined(profiles: list[Record]) -> Spectra:
    """Stack profiles, on the union of their wavelengths if these differ."""
    rows = [blank_fills(np.array(profile["y"], float)) for profile in profiles]
    for row, profile in zip(rows, profiles, strict=True):
        row[np.array(profile.get("bbl") or [1] * row.size) == 0] = np.nan
    grids = [np.array(profile.get("x") or [], float) for profile in profiles]
    units = {str(profile.get("xUnit") or "") for profile in profiles}
    if len({unit_in(unit) for unit in units}) > 1 or any(
        grid.size not in (row.size, 0) or (grid.size == 0) != (grids[0].size == 0)
        for grid, row in zip(grids, rows, strict=True)
    ):
        raise RefusalError("its profiles differ in their units, or lack wavelengths; correct them")
    centres = grids[0]
    if not all(np.array_equal(grid, centres) for grid in grids):
        centres = np.unique(np.concatenate(grids))
        check_size((len(rows), centres.size), 8, MAX_LOADED_BYTES, "the library")
        rows = [resample(r[None], g, centres)[0][0] for r, g in zip(rows, grids, strict=True)]
    bands = {"wavelengths": centres, "units": units.pop()} if centres.size else {}
    return Spectra(np.array(rows), bands=bands)
