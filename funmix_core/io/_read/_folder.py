"""Read a folder of files of spectra as one library."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._checks import listing
from .._files import MAX_LOADED_BYTES, Request, check_size, naming
from .._formats import _asd, _envi, _header, open_as
from .._formats._usgs import usgs_role
from .._match._resample import resample
from .._metadata._spectra import Spectra
from .._records import Decision, Library, decision
from ._classes import one_spelling
from ._finish import finish, level_of, set_aside

_MOST_BANDS = 10_000
_SUFFIXES = {".txt", ".csv", ".tsv", ".asc", ".dat", ".spectrum"}
_SUFFIXES |= {".sed", ".sig", ".asd", ".xlsx", ".xlsm", ".sli"}


def read_folder(folder: Path, request: Request) -> Library:
    """Read every file of spectra below a folder, and name the files that are none."""
    files = sorted(
        path
        for path in folder.rglob("*")
        if not path.is_dir() and not any(p.startswith(".") for p in path.relative_to(folder).parts)
    )
    libraries = [path for path in files if path.suffix.lower() == ".sli"]
    parts = {f for p in libraries for f in (_header.header_of(p), *_envi.attribute_files(p))}
    found, skipped = dict[Path, Spectra](), []
    for path in (path for path in files if path not in parts):
        if not _holds_spectra(path, request):
            skipped.append(str(path.relative_to(folder)))
            continue
        with naming(path):
            found[path] = spectra = set_aside(open_as("library", path, request), request)
        if path.parent != folder:
            spectra.columns.setdefault("class", [path.parent.name] * len(spectra.values))
    if not found:
        others = f", only {listing(skipped)}" if skipped else ""
        raise ValueError(f"{folder}: it holds no files of spectra{others}; give the library's file")
    _name_after_files(found)
    finished = []
    # One dark spectrum says little about its scale, so bright ones speak for those like it.
    levels = {path: level_of(spectra) for path, spectra in found.items()}
    undeclared = np.array([levels[path] for path in found if found[path].scale is None])
    for path, spectra in found.items():
        level = levels[path]
        if level > 1 and spectra.scale is None:
            level = undeclared[undeclared <= 50 * level].max()
        with naming(path):
            finished.append(finish(spectra, request, path, level))
    with naming(folder):
        library = _join(finished)
    if not skipped:
        return library
    message = f"Files that are not read as spectra are passed over: {listing(skipped, 50)}."
    note = decision("library files", message, "keep_auxiliary")
    return replace(library, decisions=(*library.decisions, note))


def _holds_spectra(path: Path, request: Request) -> bool:
    if not path.is_file() or re.search(r"ancillary|^(read_?me|licen[cs]e|~\$)", path.name, re.I):
        return False
    if path.suffix.lower() in _SUFFIXES:
        return request.keep_auxiliary or usgs_role(path) in (None, "spectrum")
    with path.open("rb") as file:
        return _asd.can_open(path, file.read(512))


def _name_after_files(found: dict[Path, Spectra]) -> None:
    """Rename single spectra whose label is only the one that an instrument gives every file."""
    labels = {path: s.names[0] for path, s in found.items() if s.names and len(s.names) == 1}
    uses = Counter(labels.values())
    for path, label in labels.items():
        described = found[path].columns.keys() - {"class"}
        if re.match(r"refl|value|y$|$", label, re.I) or (uses[label] > 1 and not described):
            found[path].names = [path.stem]


def _join(parts: list[Library]) -> Library:
    """Stack libraries, on the union of their wavelengths if these differ."""
    grids = [part.wavelengths for part in parts if part.wavelengths is not None]
    notes = {note["message"]: note for part in parts for note in part.decisions}
    by_topic = {note["topic"]: note for note in notes.values()}
    for topic, note in by_topic.items():
        others = sum(other["topic"] == topic for other in notes.values()) - 1
        if others:
            message = f"{note['message'][:-1]} (in one file; each is judged by itself)."
            by_topic[topic] = decision(topic, message, note["keyword"])
    kinds = {(part.spectra.shape[1], part.band_names) for part in parts}
    if len(grids) < len(parts) and (grids or len(kinds) > 1):
        bare = listing(part.names[0] for part in parts if part.wavelengths is None)
        raise ValueError(
            f"its files have different bands, and those of {bare} no wavelengths; "
            "add a column of wavelengths to them, or move them away"
        )
    for k, part in enumerate(parts):  # one file's bad band is only its own
        if part.bad_bands is not None:
            parts[k] = replace(part, spectra=np.where(part.bad_bands, np.nan, part.spectra))
    if all(np.array_equal(grid, grids[0]) for grid in grids):
        centres, blocks = parts[0].wavelengths, [part.spectra for part in parts]
    else:
        centres = _union(grids)
        check_size(
            (sum(len(p.names) for p in parts), centres.size), 8, MAX_LOADED_BYTES, "the library"
        )
        blocks = [resample(p.spectra, g, centres)[0] for p, g in zip(parts, grids, strict=True)]
        message = f"The folder's spectra are interpolated to {centres.size} common wavelengths."
        by_topic["library wavelengths"] = decision("library wavelengths", message, "wavelengths")
    classes = tuple(label for part in parts for label in part.classes or part.names)
    if "library classes" in by_topic:
        classes = one_spelling(classes, merged := list[Decision]())
        by_topic |= {note["topic"]: note for note in merged}
        message = f"The library's {len(set(classes))} classes come from its files or subfolders."
        by_topic["library classes"] = decision("library classes", message, "class_column")
    scales, units = {part.scale for part in parts}, {part.units for part in parts}
    return Library(
        np.concatenate(blocks),
        tuple(name for part in parts for name in part.names),
        centres,
        classes if any(part.classes for part in parts) else None,
        scale=scales.pop() if len(scales) == 1 else np.nan,
        units=units.pop() if len(units) == 1 else "nm",
        decisions=tuple(by_topic.values()),
        band_names=parts[0].band_names
        if len(kinds) == 1 and centres is parts[0].wavelengths
        else None,
    )


def _union(grids: list[NDArray[Any]]) -> NDArray[Any]:
    """Merge wavelengths; if there are too many, keep one in each narrow interval."""
    centres = np.unique(np.concatenate(grids))
    if centres.size <= _MOST_BANDS:
        return centres
    position = np.log(centres / centres[0]) / np.log(centres[-1] / centres[0])
    return centres[np.unique(np.floor(position * (_MOST_BANDS - 1)), return_index=True)[1]]
