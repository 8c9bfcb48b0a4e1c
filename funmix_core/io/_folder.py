"""Join files of single spectra into one library."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._files import MAX_LOADED_BYTES, check_size
from ._match._resample import resample
from ._records import Library, decision, remedy

_MOST_BANDS = 10_000


def join(parts: list[Library]) -> Library:
    """Stack libraries, on the union of their wavelengths if these differ."""
    grids = [part.wavelengths for part in parts if part.wavelengths is not None]
    notes = {note["message"]: note for part in parts for note in part.decisions}
    by_topic = {note["topic"]: note for note in notes.values()}
    for topic, note in by_topic.items():
        others = sum(other["topic"] == topic for other in notes.values()) - 1
        if others:
            message = f"{note['message'][:-1]} (in one file; each is judged by itself)."
            by_topic[topic] = decision(topic, message, note["keyword"])
    if len(grids) < len(parts) and (grids or len({p.spectra.shape[1] for p in parts}) > 1):
        raise ValueError(
            f"its files have different bands, and some no wavelengths; {remedy('wavelengths')}"
        )
    if all(np.array_equal(grid, grids[0]) for grid in grids):
        centres, blocks = parts[0].wavelengths, [part.spectra for part in parts]
    else:
        centres = _union(grids)
        check_size((len(parts), centres.size), 8, MAX_LOADED_BYTES, "the library")
        blocks = [resample(p.spectra, g, centres)[0] for p, g in zip(parts, grids, strict=True)]
        message = f"The folder's spectra are interpolated to {centres.size} common wavelengths."
        by_topic["library wavelengths"] = decision("library wavelengths", message, "wavelengths")
    classes = tuple(label for part in parts for label in part.classes or part.names)
    if "library classes" in by_topic:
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
    )


def _union(grids: list[NDArray[Any]]) -> NDArray[Any]:
    """Merge wavelengths; if there are too many, keep one in each narrow interval."""
    centres = np.unique(np.concatenate(grids))
    if centres.size <= _MOST_BANDS:
        return centres
    position = np.log(centres / centres[0]) / np.log(centres[-1] / centres[0])
    return centres[np.unique(np.floor(position * (_MOST_BANDS - 1)), return_index=True)[1]]
