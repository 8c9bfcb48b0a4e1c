"""Assembling whole maps from the values that were computed for each block."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from funmix_backends import Backend, move
from funmix_core._base._typing import Array
from funmix_core._scene._blocks import Block, take_rows


class BlockValues(NamedTuple):
    """The values that were computed for one block, and where they belong in the scene."""

    values: Array  # (k, c), with a row for each row of the block
    usable_rows: np.ndarray | None  # (j,) the rows that hold usable pixels, or None for all
    positions: np.ndarray  # (j,) of those pixels in the scene

    @classmethod
    def of(cls, values: Array, block: Block) -> "BlockValues":
        """Pair values (k, c) with the pixels of the block that they were computed from."""
        if block.device_mask is None:
            return cls(values, None, block.positions)
        return cls(values, np.flatnonzero(block.usable), block.positions[block.usable])


def column_slices(widths: Sequence[int]) -> list[slice]:
    """Return consecutive slices of these widths."""
    ends = np.cumsum(widths).tolist()
    return [slice(end - width, end) for end, width in zip(ends, widths, strict=True)]


def maps_on_host(
    parts: Iterable[BlockValues],
    shape: tuple[int, ...],
    widths: Sequence[int],
    dtype: str,
    n_index_maps: int = 0,
) -> list[np.ndarray]:
    """Return a map (*shape, width) for each of the `widths`, which divide the values' columns.

    Only one block's values are held at a time. Pixels that are in no block get NaN, except in the
    first `n_index_maps` maps, which are int32 and get −1.
    """
    fills = [np.int32(-1)] * n_index_maps + [np.array(np.nan, dtype)] * (len(widths) - n_index_maps)
    size = math.prod(shape)
    maps = [np.full((size, width), fill) for width, fill in zip(widths, fills, strict=True)]
    for values, usable_rows, positions in parts:
        values = values if usable_rows is None else values[usable_rows]
        # Assigning to a slice is faster than assigning to an array of indices.
        consecutive = len(positions) and positions[-1] - positions[0] + 1 == len(positions)
        target = slice(positions[0], positions[-1] + 1) if consecutive else positions
        for flat_map, columns in zip(maps, column_slices(widths), strict=True):
            flat_map[target] = values[:, columns]
    return [flat_map.reshape(*shape, flat_map.shape[1]) for flat_map in maps]


def maps_on_device(
    backend: Backend, parts: Iterable[BlockValues], shape: tuple[int, ...], widths: Sequence[int]
) -> list[Array]:
    """Return the maps of `maps_on_host` as arrays of a backend, all of them floating-point.

    Some libraries' arrays cannot be assigned to, so this concatenates the blocks and then gathers.
    """
    xp = backend.xp
    size = math.prod(shape)
    parts = list(parts)
    arrays = [part.values for part in parts]
    if 0 < size == sum(len(part.positions) for part in parts):
        flat = arrays[0] if len(arrays) == 1 else xp.concat(arrays)
    else:
        # Stack one row of NaN and all the blocks into a table, and find each pixel's row in it.
        # A pixel that is in no block keeps row 0.
        table_rows = np.zeros(size, np.int32)
        start = 1
        for values, usable_rows, positions in parts:
            rows = np.arange(len(positions)) if usable_rows is None else usable_rows
            table_rows[positions] = start + rows
            start += values.shape[0]
        table = xp.concat([xp.full_like(arrays[0][:1, :], math.nan), *arrays])
        flat = take_rows(backend, table, move(table_rows, backend, "int32"))
    return [xp.reshape(flat[:, c], (*shape, c.stop - c.start)) for c in column_slices(widths)]


def cast_index_maps(xp: Any, maps: list[Array], n_index_maps: int) -> list[Array]:
    """Cast the first `n_index_maps` maps to int32, with −1 for NaN."""
    filled = (xp.where(xp.isnan(x), xp.full_like(x, -1), x) for x in maps[:n_index_maps])
    return [*(xp.astype(x, xp.int32) for x in filled), *maps[n_index_maps:]]
