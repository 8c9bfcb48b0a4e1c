"""The labels that a result keeps, as members of its file. Earlier releases wrote none."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from funmix_core._call._labels._axes import as_text


def to_members(name: str, sets: Any) -> dict[str, np.ndarray]:
    """Return some sets of k labels as a member (sets, k) of text, or no member if there are none.

    A range, which stands for pandas' default index, becomes a row of empty texts.
    """
    rows = [[""] * len(x) if isinstance(x, range) else as_text(x) for x in sets if x is not None]
    return {name: np.array(rows, str)} if rows else {}


def from_members(members: Mapping[str, Any], name: str, count: int) -> tuple[Any, ...]:
    """Return the sets of `count` labels that `to_members` was given."""
    rows = members.get(name, np.empty((0, count), str))
    if rows.dtype.kind != "U" or rows.shape[1:] != (count,):
        raise ValueError(f"its {name} do not go with its arrays")
    return tuple(tuple(row) if any(row) else range(count) for row in rows.tolist())
