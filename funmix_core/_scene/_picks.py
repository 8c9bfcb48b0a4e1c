"""Samples of a scene that depend on neither its blocks nor its chunks.

Each pixel has a fixed key between 0 and 1, and a sample is the usable pixels with the lowest keys.
Keys step by the golden ratio, so every sample is spread evenly, and is a part of each larger one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from funmix_backends import Backend, move
from funmix_core._base._typing import Array
from funmix_core._scene._blocks import take_rows

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Picks(NamedTuple):
    """Some pixels on the host, as they were read."""

    Y: np.ndarray  # (k, p)
    places: np.ndarray  # (k,): their positions in the whole image, in C order
    scores: np.ndarray  # (k,): the lower, the more they are wanted

    def take(self, index: np.ndarray) -> Picks:
        """Return those that an index or a mask selects."""
        return Picks(self.Y[index], self.places[index], self.scores[index])


def keys(places: np.ndarray) -> np.ndarray:
    """Return the key of each position."""
    return (places.astype(np.uint64) * _GOLDEN >> np.uint64(11)).astype(np.int64) * 2.0**-53


def pick(
    backend: Backend, Y: Array, rows: np.ndarray, places: np.ndarray, scores: np.ndarray
) -> Picks:
    """Read some rows of a block Y (k, p), whose `places` and `scores` (k,) are on the host."""
    # Few lengths, so that a compiling backend sees few shapes.
    length = 64 * -(-len(rows) // 64) if len(rows) else 0
    index = move(np.resize(rows, length), backend, "int32")
    values = backend.to_numpy(backend.run(take_rows, backend.detach(Y), index))
    return Picks(values[: len(rows)].copy(), places[rows], scores[rows])


def best(parts: Sequence[Picks], count: int | None = None) -> Picks:
    """Return the `count` picks with the lowest scores, in ascending order."""
    merged = Picks(*map(np.concatenate, zip(*parts, strict=True)))
    return merged.take(np.lexsort((merged.places, merged.scores))[:count])
