"""Classes as people type them: spelled in several ways, left blank, or given once for a group."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from ..._base._checks import label_key, listing
from .._guess._cells import is_missing
from .._guess._labels import CLASS
from .._metadata._spectra import Spectra
from .._records import Decision, advice, decision


def class_column(found: Spectra, given: str | None) -> str | None:
    """Choose the attribute that gives the classes, among those that are not blank throughout."""
    columns = found.columns
    if given is None:
        labelled = [
            k for k in filter(CLASS.search, columns) if not all(map(is_missing, columns[k]))
        ]
        wordy = [label for label in labelled if not "".join(columns[label]).isdecimal()]
        return next(iter(wordy + labelled), found.likely_classes)
    for label in (given, *columns):
        if label in columns and label_key(label) == label_key(given):
            return label
    if given == "none":
        return None
    raise ValueError(
        f"it has no column {given!r} (its columns: {listing(columns, 40) or 'none'}); "
        + advice("class_column")
    )


def filled_down(labels: Sequence[str], notes: list[Decision]) -> list[str]:
    """Return labels with "" for the missing, unless each is given once at the head of its rows."""
    labels = ["" if is_missing(label.strip()) or label == "?" else label for label in labels]
    heads = [k for k, label in enumerate(labels) if label]
    sizes = [b - a for a, b in pairwise([*heads, len(labels)])]
    once = len({label_key(labels[k]) for k in heads}) == len(heads) > 1
    if not (once and labels[0] and 2 * sum(size > 1 for size in sizes) > len(heads)):
        return labels
    message = "Each class is given once, and is taken to hold for the blank cells that follow."
    notes.append(decision("library class groups", message, "class_column"))
    return [labels[head] for head, size in zip(heads, sizes, strict=True) for _ in range(size)]


def one_spelling(labels: Sequence[str], notes: list[Decision]) -> tuple[str, ...]:
    """Give labels that differ only in case, spacing or a trailing ".0" their commonest form."""
    tidy = [re.sub(r"^(\d+)\.0+$", r"\1", " ".join(label.split())) for label in labels]
    usual: dict[str, str] = {}
    for label, _ in Counter(tidy).most_common():
        usual.setdefault(label_key(label), label)
    merged = {label: usual[label_key(label)] for label in tidy}
    if changed := [f"'{old}' as '{new}'" for old, new in merged.items() if old != new]:
        message = f"Classes that differ only in case or spacing are one: {listing(changed)}."
        notes.append(decision("library class names", message, "class_column"))
    return tuple(merged[label] for label in tidy)
