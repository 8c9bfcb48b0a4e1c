"""Settle the wavelengths of an image or a library: given by hand, stated, or told by band names."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._base._checks import listing
from ..._call._labels._band_names import not_light, stated_in
from ..._call._labels._sensors import COLOURS
from .._files import Request, naming, read_text
from .._formats import _header, open_as
from .._metadata._fields import numbers
from .._metadata._quantities import quantities, surface_among
from .._metadata._units import Banded, settle_units
from .._metadata._which_sensor import sensor_of
from .._records import advice, decided, decision, spelled


def given_wavelengths(given: Any, keyword: str, decimal: str | None) -> dict[str, Any] | None:
    """Return the band fields for a list of centres, or for a file that has one."""
    if given is None:
        return None
    if not isinstance(given, str | os.PathLike):
        try:
            return {"wavelengths": np.asarray(given, dtype=np.float64).ravel(), "units": ""}
        except (TypeError, ValueError) as error:
            raise TypeError(f"{spelled(keyword)} takes numbers or a file's path") from error
    with naming(path := Path(given)):
        if path.suffix.lower() == ".hdr":
            fields = _header.read(path)
            centres, units = numbers(fields, "wavelength"), fields.get("wavelength units", "")
        elif path.suffix.lower() in (".txt", ".csv") and "\n" not in read_text(path).strip():
            centres, units = numbers({path.name: read_text(path).strip()}, path.name), ""
        else:
            found = open_as("library", path, Request(decimal=decimal, wavelengths={"units": ""}))
            centres, units = found.bands.get("wavelengths"), found.bands.get("units", "")
            if centres is None and 1 in found.values.shape:
                centres = found.values.ravel()
        if centres is None:
            raise ValueError("it lists no wavelengths; give a file with one a line")
    return {"wavelengths": centres, "units": units}


def settle_bands(item: Banded, side: str, count: int, request: Request, path: Path) -> Banded:
    """Return a freshly read record of `count` bands with its wavelengths in nm, if it has any."""
    keyword = "image_wavelengths" if side == "image" else "wavelengths"
    if request.wavelengths is not None:
        if (given := request.wavelengths["wavelengths"].size) != count:
            layouts = [f", or {advice(k)}" for k in ("spectra_in", "band_axis") if decided(item, k)]
            raise ValueError(
                f"{given} wavelengths were given for {count} bands; give one a band"
                + "".join(layouts)
            )
        item = replace(item, widths=None, **request.wavelengths)
    item = settle_units(item, side, request.units)
    if not item.band_names or item.wavelengths is not None:
        return item
    names, notes = item.band_names, list(item.decisions)
    if (groups := quantities(names)) and (stem := surface_among(list(groups))) is not None:
        names = tuple(name if k in groups[stem] else "flag" for k, name in enumerate(names))
        message = f"Of the {side}'s quantities {listing(map(repr, groups))}, {stem!r} is taken."
        notes.append(decision(f"{side} quantity", message, keyword))
    found, how = stated_in(names), "state them"
    if found is None and (known := sensor_of(names, path.name)):
        sensor, found = known
        how = "are usual colours" if sensor is COLOURS else f"are those of {sensor.name}"
    if found is not None:
        message = f"The {side}'s wavelengths come from the names of its bands, which {how}."
        notes.append(decision(f"{side} wavelengths", message, keyword))
        units = request.units if found["widths"] is None else None
        return settle_units(replace(item, decisions=tuple(notes), **found), side, units)
    item = replace(item, decisions=tuple(notes))
    flags = not_light(names)
    if flags.any() and not flags.all():
        return replace(item, bad_bands=flags if item.bad_bands is None else flags | item.bad_bands)
    return item
