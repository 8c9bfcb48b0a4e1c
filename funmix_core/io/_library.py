"""Read a spectral library from any supported file or folder."""

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base._checks import choice
from ._fields import numbers
from ._files import Request, naming
from ._folder import join
from ._formats import _envi, open_as
from ._formats._usgs import usgs_role
from ._records import Library, decision, listing, remedy
from ._spectra import Spectra, blank_fills, role_of
from ._units import bright_level, given_scale, infer_scale, scale_decision, settle_units

_CLASS = re.compile(r"class|categor|^level|^(group|material|label|type|cover)s?$", re.IGNORECASE)
_TEXT_SUFFIXES = {".txt", ".csv", ".tsv", ".asc", ".dat", ".spectrum"}


def read_library(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    class_column: str | None = None,
    wavelengths: ArrayLike | str | os.PathLike[str] | None = None,
    library_units: str | None = None,
    library_scale: float | None = None,
    spectra_in: str | None = None,
    decimal: str | None = None,
    keep_auxiliary: bool = False,
) -> Library:
    """Read an ENVI, text, USGS, ECOSTRESS, MATLAB or NumPy library, or a folder of spectra.

    Parameters
    ----------
    path : path-like
        The file, or a folder of text files.
    variable : str, optional
        Which array of a ``.mat`` or ``.npz`` file is the library.
    class_column : str, optional
        Which attribute gives the classes; ``"none"`` for no classes.
    wavelengths : array-like of shape (p,) or path-like, optional
        Band centres, or a text file or ENVI header that lists them, in place of the file's.
    library_units : {"nm", "um", "mm", "m", "angstrom", "cm-1"}, optional
        Unit of the wavelengths.
    library_scale : float, optional
        The stored value that means a reflectance of 1, such as 100 or 10000.
    spectra_in : {"rows", "columns"}, optional
        How a table or an array holds its spectra.
    decimal : {".", ","}, optional
        The decimal mark of a text file.
    keep_auxiliary : bool, default False
        Keep the records named as wavelengths, resolutions or error bars among the spectra.

    Returns
    -------
    Library
        Its ``spectra`` are reflectance of shape (m, p), with NaN for missing values.

    Raises
    ------
    OSError
        If a file is missing or cannot be read.
    ValueError
        If the file is no library, is damaged or is ambiguous.
    """
    path = Path(path)
    request = Request(
        variable,
        class_column=class_column,
        spectra_in=choice("spectra_in", spectra_in, ("rows", "columns", None)),
        decimal=choice("decimal", decimal, (".", ",", None)),
        wavelengths=None if wavelengths is None else _given_wavelengths(wavelengths, decimal),
        units=library_units,
        scale=library_scale,
        keep_auxiliary=keep_auxiliary,
    )
    if path.is_dir():
        return _read_folder(path, request)
    with naming(path):
        return _finish(open_as("library", path, request), request)


def _given_wavelengths(given: Any, decimal: str | None) -> dict[str, Any]:
    if not isinstance(given, str | os.PathLike):
        return {"wavelengths": np.asarray(given, dtype=np.float64).ravel(), "units": ""}
    with naming(path := Path(given)):
        if path.suffix.lower() == ".hdr":
            fields = _envi.fields_of(path)
            centres, units = numbers(fields, "wavelength"), fields.get("wavelength units", "")
        else:
            found = open_as("library", path, Request(decimal=decimal, wavelengths={"units": ""}))
            centres, units = found.bands.get("wavelengths"), found.bands.get("units", "")
            if centres is None and 1 in found.values.shape:
                centres = found.values.ravel()
        if centres is None:
            raise ValueError("it lists no wavelengths; give a file with one a line")
    return {"wavelengths": centres, "units": units}


def _read_folder(folder: Path, request: Request) -> Library:
    files = sorted(
        path
        for path in folder.rglob("*")
        if path.is_file() and path.suffix.lower() in _TEXT_SUFFIXES
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
    found, skipped = {}, []
    for path in files:
        prose = re.search(r"ancillary|^(read_?me|licen[cs]e)", path.name, re.IGNORECASE)
        auxiliary = usgs_role(path) not in (None, "spectrum")
        if prose or (auxiliary and not request.keep_auxiliary):
            skipped.append(path.name)
            continue
        with naming(path):
            found[path] = spectra = open_as("library", path, request)
        # Instruments give every file the same column label.
        if re.match(r"refl|value|y$", "".join(spectra.names or ()), re.IGNORECASE):
            spectra.names = [path.stem] if len(spectra.values) == 1 else spectra.names
        if path.parent != folder:
            spectra.columns.setdefault("class", [path.parent.name] * len(spectra.values))
    if not found:
        raise ValueError(f"{folder}: it holds no text files of spectra; give the library's file")
    parts = []
    # One dark spectrum says little about its scale, so bright ones speak for those like it.
    levels = [bright_level(blank_fills(s.values)) for s in found.values() if s.scale is None]
    for path, spectra in found.items():
        with naming(path):
            level = bright_level(blank_fills(spectra.values))
            peers = max((other for other in levels if other <= 50 * level), default=level)
            parts.append(_finish(spectra, request, peers if level > 1 else level))
    with naming(folder):
        library = join(parts)
    if not skipped:
        return library
    message = f"Files that hold no spectrum are passed over: {listing(skipped, 3)}."
    note = decision("library files", message, "keep_auxiliary")
    return replace(library, decisions=(*library.decisions, note))


def _finish(found: Spectra, request: Request, level: float | None = None) -> Library:
    """Set aside what is no spectrum, and settle names, classes, scale and units."""
    values, bands, notes = blank_fills(found.values), {"units": ""} | found.bands, found.notes
    roles = [None if request.keep_auxiliary else role_of(name) for name in found.names or ()]
    kept = [k for k in range(len(values)) if not roles or roles[k] is None]
    if not kept:
        raise ValueError(f"it holds '{listing(found.names)}', which is no spectrum; give spectra")
    if found.names and len(kept) < len(values):
        for role in ("wavelengths", "widths"):
            if role in roles and bands.get(role) is None:
                bands[role] = values[roles.index(role)]
        dropped = dict.fromkeys(n for n, role in zip(found.names, roles, strict=True) if role)
        message = f"{len(values) - len(kept)} records are no spectra: {listing(dropped, 3)}."
        notes.append(decision("library records", message, "keep_auxiliary"))
    values = values[kept]
    if not np.isfinite(values).any():
        raise ValueError("all of its values are missing; give a library that has spectra")
    if request.wavelengths is not None:
        bands |= {**request.wavelengths, "widths": None}
        if (given := np.size(bands["wavelengths"])) != values.shape[1]:
            raise ValueError(
                f"{given} wavelengths were given for spectra of {values.shape[1]} bands; "
                f"give one a band, or {remedy('spectra_in')}"
            )
    classes = None
    if column := _class_column(found, request.class_column):
        classes = tuple(found.columns[column][k] or "unclassified" for k in kept)
        message = f"The library's {len(set(classes))} classes come from '{column}'"
        choice = f", out of {listing(found.columns)}." if len(found.columns) > 1 else "."
        notes.append(decision("library classes", message + choice, "class_column"))
    names = [found.names[k] for k in kept] if found.names else [""] * len(kept)
    scale, reason = _scale(found.scale, request.scale, level or bright_level(values))
    library = Library(
        values / scale,
        _fill_names(names, classes),
        classes=classes,
        scale=scale,
        decisions=(*notes, scale_decision("library", scale, reason)),
        **bands,
    )
    return settle_units(library, "library", request.units)


def _scale(declared: float | None, given: float | None, level: float) -> tuple[float, str]:
    if given is not None:
        return given_scale(given, level, "library")
    if declared is None:
        return infer_scale(level, "library")
    if level / declared > 2:
        raise ValueError(
            f"its declared scale of {declared:g} gives reflectances near {level / declared:.4g}; "
            + remedy("library_scale")
        )
    if level <= 1.2 and declared >= 100:
        return 1.0, f"since its values stay near {level:.2g} or below, though labelled otherwise"
    return declared, "as the file declares"


def _class_column(found: Spectra, given: str | None) -> str | None:
    columns = found.columns
    if given is None:
        return next(filter(_CLASS.search, columns), found.likely_classes)
    for label in (given, *columns):
        if label in columns and label.lower() == given.lower():
            return label
    if given == "none":
        return None
    raise ValueError(
        f"it has no column {given!r} (its columns: {listing(columns, 40) or 'none'}); "
        + remedy("class_column")
    )


def _fill_names(names: list[str], classes: tuple[str, ...] | None) -> tuple[str, ...]:
    """Tidy the spaces in names, and number the spectra that have none."""
    seen, filled = Counter[str](), []
    for k, name in enumerate(names):
        stem = classes[k] if classes else "spectrum"
        seen[stem] += 1
        filled.append(" ".join(name.split()) or f"{stem} {seen[stem]}")
    return tuple(filled)
