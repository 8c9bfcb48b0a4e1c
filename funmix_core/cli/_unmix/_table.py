"""A table of spectra in place of an image, and a table in place of the rasters."""

import argparse
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import funmix_core as fx
from funmix_core import gis
from funmix_core.cli._common import decide, listing
from funmix_core.cli._unmix._folder import writing
from funmix_core.cli._unmix._rasters import MapFile
from funmix_core.cli._unmix._stream import Tile
from funmix_core.io import Image, read_library

# The options of `read_library` that the image's flags set here.
_OF_THE_IMAGE = {
    "variable": "image_variable",
    "wavelengths": "image_wavelengths",
    "library_units": "image_units",
    "library_scale": "image_scale",
}
_SHARED = ("spectra_in", "decimal", "keep_auxiliary")
_DECIMALS = 6
# A spectrum that has this share of the fullest one's bands is worth giving up the rest for.
_NEARLY_WHOLE = 0.8
_TABLES = (".csv", ".tsv", ".xlsx", ".sli")  # which are surely meant as tables


def read(
    path: str, arguments: argparse.Namespace, refusal: Exception
) -> tuple[Image, tuple[str, ...]]:
    """Return the spectra as a list of pixels, and their names; or raise why it is no image."""
    flags = _OF_THE_IMAGE | {name: name for name in _SHARED}
    try:
        table = read_library(path, **{key: getattr(arguments, name) for key, name in flags.items()})
    except ValueError as error:
        if Path(path).suffix.lower() not in _TABLES:
            raise refusal from None
        raise ValueError(re.sub("--(library-|(?=wavelengths))", "--image-", str(error))) from error
    scale = table.scale if np.isfinite(table.scale) else 1.0
    notes = [
        decide("image", f"The image is a table of {len(table.names):,} spectra.", "spectra_in")
    ]
    for note in table.decisions:
        if note["keyword"] not in ("class_column", "library_scale"):
            message = re.sub("library( table)?", "table", note["message"])
            notes.append(
                decide("image table", message, flags.get(note["keyword"], note["keyword"]))
            )
    bands = {
        name: getattr(table, name) for name in ("wavelengths", "widths", "bad_bands", "band_names")
    }
    there = np.isfinite(table.spectra)
    counts = there.sum(axis=1)
    gaps = ~there[counts >= _NEARLY_WHOLE * counts.max()].all(axis=0)
    if gaps.any() and not (gaps.all() or arguments.keep_bad_bands):
        bands["bad_bands"] = gaps if table.bad_bands is None else gaps | table.bad_bands
        message = f"Bands that some of the spectra lack count as bad: {gaps.sum():,}."
        notes.append(decide("image bands", message, "keep_bad_bands"))
    scales = np.full(table.spectra.shape[1], scale)
    return Image(table.spectra * scale, scale=scales, decisions=tuple(notes), **bands), table.names


def write(
    path: Path, folder: Path, rows: Sequence[str], rasters: Sequence[MapFile], tiles: Iterable[Tile]
) -> None:
    """Write a row for each spectrum, and a column for each band that the rasters would have."""
    parts = [tile.maps for tile in tiles]
    maps = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    columns: list[tuple[str, Any]] = [("name", rows)]
    for raster in rasters:
        values = raster.values(maps).reshape(len(rows), -1)
        if raster.classes:
            values = np.array([None, *raster.classes], object)[values]
        else:
            values = values.round(_DECIMALS)
        plain = raster is rasters[0] or len(raster.bands) == 1
        prefix = "" if plain else Path(raster.file).stem.replace("_", " ") + " "
        columns += [(prefix + band, values[:, k]) for k, band in enumerate(raster.bands)]
    if (lost := np.isnan(maps["rmse" if "rmse" in maps else "fit"])).any():
        warnings.warn(
            f"{lost.sum():,} of the spectra lack a value in some band or are masked, and get empty "
            f"cells: {listing(np.array(rows)[lost], 6)}; --drop-bands leaves such bands out",
            fx.DataWarning,
            stacklevel=1,
        )
    with writing(folder):
        gis.write_csv(path, columns)
