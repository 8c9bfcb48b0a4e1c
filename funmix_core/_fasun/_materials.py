"""What to call each endmember, from its weights and the library's names and classes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from funmix_core._base import _checks
from funmix_core._base._messages import plain
from funmix_core._minerals._names import is_of_minerals

# Parts of an endmember's total weight. They are conventions for the names, and not fitted to data.
_NEARLY_ALL = 0.9  # the groups that have this much name it alone
_TOO_LITTLE = 0.5  # if the two largest have less, any name would mislead


@dataclass(frozen=True)
class Material:
    """An endmember's name, in parts that a figure may put on lines of their own."""

    parts: tuple[str, ...]
    suffix: str = ""  # what tells it from others of that name, where they are not numbered
    number: int = 0  # its band, where only some are shown
    disagreement: float = 0.0  # of its map among equally good fits

    def __repr__(self) -> str:
        return f"Material({str(self)!r})"

    def __str__(self) -> str:
        return " ".join(self.parts) + self.suffix


def atom_labels(what: str, labels: Any, count: int) -> list[str]:
    """Return the names or the classes of `count` atoms as plain text."""
    if labels is None:
        return [f"atom {k}" for k in range(count)]
    if isinstance(labels, str) or len(labels) != count:
        got = "one string" if isinstance(labels, str) else len(labels)
        raise ValueError(f"{what} must have one entry for each of the {count} atoms; got {got}")
    return [plain(label) for label in (labels.values if _checks.is_labelled(labels) else labels)]


def _shares(weights: np.ndarray, groups: Sequence[Any]) -> list[tuple[Any, float]]:
    """Return the groups that have some of the weights (m,), with their shares, largest first."""
    totals: dict[Any, float] = {}
    for atom in np.flatnonzero(weights > 0).tolist():
        totals[groups[atom]] = totals.get(groups[atom], 0.0) + float(weights[atom])
    whole = sum(totals.values())
    return sorted(((group, total / whole) for group, total in totals.items()), key=lambda g: -g[1])


def name_materials(
    weights: np.ndarray,
    names: Sequence[str],
    classes: Sequence[str] | None,
    minerals: Sequence[Sequence[str]] | None = None,
) -> list[Material]:
    """Name each row of the weights (r, m), no two alike.

    A blend of minerals is never named after its atoms, but by the `minerals` seen in its pixels.
    """
    materials: list[Material] = []
    of_minerals = is_of_minerals(names) or (classes is not None and is_of_minerals(classes))
    for k, row in enumerate(weights):
        used = np.flatnonzero(row > 0)
        seen = () if minerals is None else minerals[k]
        if len(used) == 1:
            parts: tuple[str, ...] = (plain(names[used[0]]),)
        elif seen:
            parts = (plain(seen[0]), *(f"+ {plain(name)}" for name in seen[1:]))
        elif len(used) and (of_minerals or minerals is not None):
            parts = (f"blend of {len(used)} spectra",)
        else:
            parts = _blend(row, names, classes)
        materials.append(Material(parts))
    while (counts := Counter(map(str, materials))).most_common(1)[0][1] > 1:
        materials = [
            Material(each.parts, f"{each.suffix} ({k})") if counts[str(each)] > 1 else each
            for k, each in enumerate(materials, 1)
        ]
    return materials


def _blend(row: np.ndarray, names: Sequence[str], classes: Sequence[str] | None) -> tuple[str, ...]:
    ranked = _shares(row, names if classes is None else classes)
    if not ranked:
        return ("shade",)  # SUnS can leave an endmember at zero
    (first, share), *rest = ranked
    if share >= _NEARLY_ALL:
        return (f"mostly {plain(first)}",) if classes is None and rest else (plain(first),)
    both = share + rest[0][1]
    if both < _TOO_LITTLE:
        return (f"blend of {np.count_nonzero(row > 0)} spectra",)
    others = () if both >= _NEARLY_ALL else ("+ others",)
    return (plain(first), f"+ {plain(rest[0][0])}", *others)
