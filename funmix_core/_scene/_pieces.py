"""Putting what was computed for each block's usable pixels back into whole maps."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from funmix_backends import Backend, move
from funmix_core._base._typing import Array
from funmix_core._scene._blocks import Block, take_rows


class Piece(NamedTuple):
    """The values of one block."""

    values: Array  # (k, c)
    counted: np.ndarray | None  # the indices of the rows that are usable pixels; None for all
    rows: np.ndarray  # the positions of those in the scene

    @classmethod
    def of(cls, values: Array, block: Block) -> "Piece":
        """Pair values (k, c) with the pixels of the block that they were computed from."""
        if block.keep is None or block.usable is None:
            return cls(values, None, block.rows)
        return cls(values, np.flatnonzero(block.usable), block.rows[block.usable])


def columns(widths: Sequence[int]) -> list[slice]:
    """Return consecutive slices of these widths."""
    ends = np.cumsum(widths).tolist()
    return [slice(end - width, end) for end, width in zip(ends, widths, strict=True)]


def join_on_host(
    pieces: Iterable[Piece],
    shape: tuple[int, ...],
    widths: Sequence[int],
    dtype: str,
    indices: int = 0,
) -> list[np.ndarray]:
    """Return a map (*shape, width) for each width, holding one piece at a time; NaN elsewhere.

    The first `indices` maps are int32, with −1 elsewhere.
    """
    blanks = [np.int32(-1)] * indices + [np.array(np.nan, dtype)] * (len(widths) - indices)
    size = math.prod(shape)
    maps = [np.full((size, width), blank) for width, blank in zip(widths, blanks, strict=True)]
    for values, counted, rows in pieces:
        values = values if counted is None else values[counted]
        in_a_run = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
        target = slice(rows[0], rows[-1] + 1) if in_a_run else rows
        for whole, column in zip(maps, columns(widths), strict=True):
            whole[target] = values[:, column]
    return [whole.reshape(*shape, -1) for whole in maps]


def join_on_device(
    backend: Backend, pieces: Iterable[Piece], shape: tuple[int, ...], widths: Sequence[int]
) -> list[Array]:
    """Do `join_on_host` on a backend, whose arrays may not be assignable."""
    xp, size, pieces = backend.xp, math.prod(shape), list(pieces)
    parts = [piece.values for piece in pieces]
    if sum(len(piece.rows) for piece in pieces) == size:
        whole = parts[0] if len(parts) == 1 else xp.concat(parts)
    else:
        source, start = np.zeros(size, np.int32), 1  # row 0 of the table is NaN
        for values, counted, rows in pieces:
            source[rows] = start + (np.arange(len(rows)) if counted is None else counted)
            start += values.shape[0]
        table = xp.concat([xp.full_like(parts[0][:1, :], math.nan), *parts])
        whole = take_rows(backend, table, move(source, backend, "int32"))
    return [xp.reshape(whole[:, c], (*shape, c.stop - c.start)) for c in columns(widths)]


def with_indices(xp: Any, maps: list[Array], indices: int) -> list[Array]:
    """Turn the first `indices` maps into int32, with −1 for NaN."""
    whole = (xp.where(xp.isnan(x), xp.full_like(x, -1), x) for x in maps[:indices])
    return [*(xp.astype(x, xp.int32) for x in whole), *maps[indices:]]
