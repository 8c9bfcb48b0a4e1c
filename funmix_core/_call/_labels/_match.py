"""The order between two sets of labels of atoms, classes, plots or pixels."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from funmix_core._base._checks import label_key, listing
from funmix_core._base._messages import DataWarning, warn
from funmix_core._call._labels._axes import AxisLabels, as_text

SHOWN = 4
"""The most labels of one side that a message lists, which keeps it to a few lines."""

_REMEDY = "label them alike"


def order_of(ours: Sequence[Any], theirs: Sequence[Any]) -> np.ndarray | None:
    """Return the order that makes `theirs` equal to `ours`, or None unless there is just one.

    Labels that repeat can be paired only if they are in the same order already.
    """
    if list(ours) == list(theirs):
        return np.arange(len(ours))
    places = {label: k for k, label in enumerate(theirs)}
    if not len(ours) == len(theirs) == len(places) or places.keys() != set(ours):
        return None
    return np.array([places[label] for label in ours])


def order_of_text(ours: Sequence[str], theirs: Sequence[str]) -> np.ndarray | None:
    """Do `order_of` on the labels as they are typed, and failing that on their `label_key`."""
    order = order_of(ours, theirs)
    return order_of(*([*map(label_key, x)] for x in (ours, theirs))) if order is None else order


def is_counting(labels: Sequence[str]) -> bool:
    """Tell whether labels are 0, 1, 2 and so on, or 1, 2, 3 and so on."""
    start = int(len(labels) > 0 and labels[0] == "1")
    return all(label == str(k) for k, label in enumerate(labels, start))


def are_serial_names(labels: Sequence[str]) -> bool:
    """Tell whether labels are one word with a counting number, such as "band_1", "band_2"."""
    parts = [re.fullmatch(r"(\D+?)0*(\d+)", label) for label in labels]
    found = [part.groups() for part in parts if part]
    if len(found) != len(labels):
        return False
    return len({word for word, _ in found}) == 1 and is_counting([number for _, number in found])


def as_numbers(labels: Sequence[str]) -> np.ndarray | None:
    """Return labels as numbers, or None if one is not a number."""
    try:
        return np.array([float(label) for label in labels])
    except ValueError:
        return None


def match_labels(ours: AxisLabels, theirs: AxisLabels, name: str, what: str) -> np.ndarray | None:
    """Return the order of the argument `name`, or None if its position counts.

    `what` says what `ours` are the labels of, such as "the library's atoms".
    """
    if ours is None or theirs is None or _are_equal(ours, theirs):
        return None
    has_default_index = isinstance(ours, range) or isinstance(theirs, range)
    own, given = as_text(ours), as_text(theirs)
    if (order := order_of_text(own, given)) is not None:
        if has_default_index and own != given:
            # One table was sorted or shuffled. The other was made either before that or after it.
            raise ValueError(
                f"the labels of {name} are {listing(given, SHOWN)}, and those of {what} are the "
                f"same row numbers in another order: {listing(own, SHOWN)}; call sort_index() on "
                "the one that is out of order to pair them by label, or reset_index(drop=True) to "
                "pair them by position"
            )
        return order
    if is_counting(own) or is_counting(given):
        return None
    numbers = [x for x in map(as_numbers, (own, given)) if x is not None]
    if len(numbers) == 1 and np.all(np.diff(numbers[0]) > 0):
        return None  # these are the row numbers that are left in a filtered table
    report_unpaired(own, given, name, what)
    return None


def match_coordinates(ours: AxisLabels, theirs: AxisLabels, name: str, what: str) -> Any:
    """Do `match_labels` for coordinates of pixels, which must be the same numbers or names."""
    if ours is None or theirs is None or _are_equal(ours, theirs):
        return None
    own, given = as_text(ours), as_text(theirs)
    if (order := order_of_text(own, given)) is None:
        raise mismatch(own, given, name, what)
    return order


def match_classes(classes: np.ndarray, theirs: AxisLabels, name: str) -> np.ndarray | None:
    """Return the order of labels that name some of the `classes`, with −1 for the others.

    It is None if their position counts.
    """
    if theirs is None:
        return None
    own, given = as_text(classes), as_text(theirs)
    if (order := partial_order(own, given)) is not None or is_counting(given):
        return order
    report_unpaired(own, given, name, "the classes")
    return None


def partial_order(ours: Sequence[str], theirs: Sequence[str]) -> np.ndarray | None:
    """Do `order_of_text` where `theirs` may lack some labels, which then get −1."""
    keys: tuple[Callable[[str], str], ...] = str, label_key
    for key in keys:
        own = [key(label) for label in ours]
        places = {key(label): k for k, label in enumerate(theirs)}
        if len(places) == len(theirs) and all(own.count(label) == 1 for label in places):
            return np.array([places.get(label, -1) for label in own])
    return None


def mismatch(
    ours: Sequence[str],
    theirs: Sequence[str],
    name: str,
    what: str,
    remedy: str = _REMEDY,
    key: Callable[[str], str] = label_key,
) -> ValueError:
    """Return the error for labels that cannot be paired, which names those at fault."""
    own, given = (Counter(map(key, labels)) for labels in (ours, theirs))
    extra = dict.fromkeys(label for label in theirs if key(label) not in own)
    lacking = dict.fromkeys(label for label in ours if key(label) not in given)
    repeated = dict.fromkeys(x for x in (*ours, *theirs) if max(own[key(x)], given[key(x)]) > 1)
    causes = [f"it has {listing(extra, SHOWN)}"] if extra else []
    causes += [f"it lacks {listing(lacking, SHOWN)}"] if lacking else []
    cause = ", and ".join(causes) or f"{listing(repeated, SHOWN)} occur more than once"
    return ValueError(
        f"the labels of {name} do not match {what}: {cause}; {remedy}, or pass its .values if "
        "they do agree by position"
    )


def report_unpaired(
    ours: Sequence[str], theirs: Sequence[str], name: str, what: str, remedy: str = _REMEDY
) -> None:
    """Raise for labels that cannot be paired, or only warn if one side's say no more than position.

    That is so if just one side has serial names, and the other has none of them.
    """
    is_disjoint = set(map(label_key, ours)).isdisjoint(map(label_key, theirs))
    if not is_disjoint or are_serial_names(ours) == are_serial_names(theirs):
        raise mismatch(ours, theirs, name, what, remedy)
    warn_of_position(ours, theirs, name, what)


def warn_of_position(ours: Sequence[str], theirs: Sequence[str], name: str, what: str) -> None:
    """Warn that two sets of labels say nothing of each other."""
    warn(
        f"the labels of {name} ({listing(theirs, SHOWN)}) cannot be compared with those of {what} "
        f"({listing(ours, SHOWN)}), so they are paired by position; label them alike, or pass its "
        ".values if that is right",
        DataWarning,
    )


def _are_equal(ours: Any, theirs: Any) -> bool:
    """Tell quickly that two long sets of labels are the same. Others may be so as text."""
    if isinstance(ours, range) and isinstance(theirs, range):
        return ours == theirs
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    return ours.dtype.kind == theirs.dtype.kind != "O" and np.array_equal(ours, theirs)
