"""Make a library of what a reader found: its spectra, names, classes, scale and units."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._checks import listing
from .._files import Request
from .._metadata._spectra import Spectra, blank_fills, fill_bands, role_of
from .._metadata._units import bright_level, given_scale, infer_scale, scale_decision
from .._records import Library, advice, decision
from ._bands import settle_bands
from ._classes import class_column, filled_down, one_spelling


def set_aside(found: Spectra, request: Request) -> Spectra:
    """Return only the spectra, having taken from the other records what they say of the bands."""
    values, bands, notes = blank_fills(found.values), {"units": ""} | found.bands, found.notes
    names = found.names or [""] * len(values)
    roles = [role_of(name) or (k in found.auxiliary and "other") for k, name in enumerate(names)]
    kept = [k for k, role in enumerate(roles) if request.keep_auxiliary or not role]
    if not kept:
        raise ValueError(
            f"it holds '{listing(names)}', which is no reflectance; give spectra, "
            f"or {advice('keep_auxiliary')}"
        )
    if len(kept) < len(values):
        for role in ("wavelengths", "widths"):
            if role in roles and bands.get(role) is None:
                bands[role] = values[roles.index(role)]
        for role, mark in (("good", 0), ("bad", 1)):
            if role in roles and bands.get("bad_bands") is None:
                bands["bad_bands"] = values[roles.index(role)] == mark
        dropped = dict.fromkeys(n or "one unnamed" for n, r in zip(names, roles, strict=True) if r)
        message = f"Set aside {len(values) - len(kept)} records that are not spectra: "
        message += f"{listing(dropped, 5)}."
        notes.append(decision("library records", message, "keep_auxiliary"))
    if not np.isfinite(values[kept]).any():
        raise ValueError("all of its values are missing; give a library that has spectra")
    columns = {label: [column[k] for k in kept] for label, column in found.columns.items()}
    names = [names[k] for k in kept]
    return replace(found, values=values[kept], names=names, bands=bands, columns=columns)


def level_of(found: Spectra) -> float:
    """Return how bright the spectra are, their bands of fill apart."""
    return bright_level(found.values[:, ~fill_bands(found.values)])


def finish(found: Spectra, request: Request, path: Path, level: float | None = None) -> Library:
    """Settle names, classes, scale and units. `level` stands in for the spectra's brightness."""
    notes, classes = found.notes, None
    column = class_column(found, request.class_column)
    if column and any(labels := filled_down(found.columns[column], notes)):
        found, labels = _labelled(found, labels, request.keep_auxiliary)
        classes = one_spelling(labels, notes)
        message = f"The library's {len(set(classes))} classes come from '{column}'"
        choice = f", out of {listing(found.columns)}." if len(found.columns) > 1 else "."
        notes.append(decision("library classes", message + choice, "class_column"))
    stated = None if request.wavelengths else found.bands.get("wavelengths")
    if stated is not None and np.isfinite(found.values[:, ~(stated >= 0)]).any():
        raise ValueError(
            f"some wavelengths are missing or negative; correct them, or {advice('wavelengths')}"
        )
    scale, reason = _scale(found, request.scale, level or level_of(found))
    library = Library(
        found.values / scale,
        _fill_names(found.names or [], classes),
        classes=classes,
        scale=scale,
        decisions=(*notes, scale_decision("library", scale, reason)),
        **found.bands,
    )
    library = settle_bands(library, "library", found.values.shape[1], request, path)
    known = None if library.wavelengths is None else np.isfinite(library.wavelengths)
    return library if known is None or known.all() else _only_bands(library, known)


def _labelled(found: Spectra, labels: list[str], keep: bool) -> tuple[Spectra, list[str]]:
    """Leave out the spectra that have no class, or with `keep` make a class of them."""
    names = found.names or [""] * len(labels)
    if blank := [names[k] or f"number {k + 1}" for k, label in enumerate(labels) if not label]:
        action = "Called 'unclassified'" if keep else "Left out"
        message = f"{action} the {len(blank)} spectra with no class: {listing(blank, 5)}."
        found.notes.append(decision("library unclassified", message, "keep_auxiliary"))
    kept = [k for k, label in enumerate(labels) if label or keep]
    found = replace(found, values=found.values[kept], names=[names[k] for k in kept])
    return found, [labels[k] or "unclassified" for k in kept]


def _only_bands(library: Library, known: NDArray[Any]) -> Library:
    fields = {name: getattr(library, name) for name in ("wavelengths", "widths", "bad_bands")}
    cut = {name: values[known] for name, values in fields.items() if values is not None}
    labels = np.array(library.band_names or [f"band {k + 1}" for k in range(known.size)])
    message = f"Left out the library's bands that have no wavelength: {listing(labels[~known])}."
    return replace(
        library,
        spectra=library.spectra[:, known],
        band_names=library.band_names and tuple(labels[known].tolist()),
        decisions=(*library.decisions, decision("library bands", message, "wavelengths")),
        **cut,
    )


def _scale(found: Spectra, given: float | None, level: float) -> tuple[float, str]:
    if given is not None:
        return given_scale(given, level, "library")
    if (declared := found.scale) is None:
        scale, reason = infer_scale(level, "library")
        _check_dark_end(found, scale)
        return scale, reason
    # A field spectrum is noise wherever the air absorbs, so only its bulk is held to the scale.
    if declared < 0 or np.nanmedian(found.values) > 1.5 * declared:
        raise ValueError(
            f"its declared scale of {declared:g} gives reflectances near {level / declared:.4g}; "
            + advice("library_scale")
        )
    if level <= 1.2 and declared >= 1000:  # nothing is that dark
        return 1.0, f"since its values stay near {level:.2g} or below, though labelled otherwise"
    dark = f", which leaves it below {level / declared:.2%}" if level <= 1.2 < declared else ""
    return declared, f"as the file declares{dark}"


def _check_dark_end(found: Spectra, scale: float) -> None:
    """Refuse a guessed scale that suits only some of the spectra, or only their bright ends."""
    peaks = np.nan_to_num(found.values).max(axis=1)
    faint = np.mean((peaks > 0) & (peaks < 1.2))
    if scale > 1 and faint > (0.5 if scale == 100 else 0.3):
        bright = np.array(found.names)[peaks >= 1.2]
        raise ValueError(
            f"some spectra run from 0 to 1, but others ({listing(bright, 3)}) are "
            f"far brighter; delete what is no spectrum, or {advice('library_scale')}"
        )
    if scale > 100 and np.nanmin(found.values) > 0.6 * scale and peaks.max() > 1.2 * scale:
        raise ValueError(
            "as reflectance times 10000 it would have nothing darker than 0.6, so it may have an "
            f"offset, as Landsat has; convert it to reflectance, or {advice('library_scale')}"
        )


def _fill_names(names: list[str], classes: tuple[str, ...] | None) -> tuple[str, ...]:
    """Tidy the spaces in names, and number the spectra that have none."""
    seen, filled = Counter[str](), []
    for k, name in enumerate(names):
        stem = classes[k] if classes else "spectrum"
        seen[stem] += 1
        filled.append(" ".join(name.split()) or f"{stem} {seen[stem]}")
    return tuple(filled)
