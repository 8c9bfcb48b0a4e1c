"""Turn stored pixels into reflectance, and sample a scene to decide how."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._lazy import BLOCK_BYTES, LazyArray, extent, row_steps

_SAMPLE_VALUES = 2**22
_SAMPLE_ROWS = 64
_SAMPLE_TILES = 16
_CACHE_BYTES = 2**19
_MOST_RUNS = 12
_ABSURD = np.float32(1e30)


def ceiling_of(dtype: Any) -> Any:
    """Return the least value that is too large to be measured: in 16 bits, a saturated one."""
    dtype = np.dtype(dtype)
    return np.iinfo(dtype).max if dtype.kind in "iu" and dtype.itemsize == 2 else _ABSURD


@dataclass(frozen=True)
class NoData:
    """Which stored values are missing: NaN, `value`, and with `guess` the usual fills."""

    value: float | None
    guess: bool
    ceiling: Any = _ABSURD  # a guess takes this value and all above for fills

    def missing(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Mark the missing values of pixels (..., p)."""
        missing = ~np.isfinite(stored)
        if self.value is not None:
            with np.errstate(over="ignore"):  # compared in the stored type, as it was written
                missing |= stored == float(self.value)
        if self.guess:
            missing |= (stored <= -9999) | (stored >= self.ceiling)
            if stored.shape[-1] > 3:
                first = stored[..., :1]
                flat = (stored == first).all(axis=-1, keepdims=True)
                missing |= flat & ((first <= 0) | (first >= 255))
        return missing

    def incomplete(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Mark the pixels (..., p) that miss a value. A block's extremes mostly clear it whole."""
        count = stored.shape[-1]
        marked = np.zeros(stored.shape[:-1], bool)
        suspect = marked.copy()
        if self._may_lack(stored.min(), stored.max()):
            # Reducing each of many short pixels costs more than testing every value.
            if count < 32:
                return np.asarray(self.missing(stored).any(axis=-1))
            low, high = stored.min(axis=-1), stored.max(axis=-1)
            marked = self.missing(low[..., None])[..., 0]  # most fills are a pixel's least value
            suspect = self._may_lack(low, high)
        if self.guess:
            first = stored[..., 0]
            suspect |= (first == stored[..., count // 2]) & (first == stored[..., -1])
        if (suspect := suspect & ~marked).any():
            marked[suspect] = self.missing(stored[suspect]).any(axis=-1)
        return marked

    def _may_lack(self, low: Any, high: Any) -> Any:
        suspect = ~((low > -9999) & (high < self.ceiling))  # true for NaN
        if self.value is not None:
            with np.errstate(over="ignore"):
                suspect |= (low <= float(self.value)) & (float(self.value) <= high)
        return suspect


class Reflectance(LazyArray):
    """Some bands of a stored image as float32 reflectance, NaN at no-data pixels."""

    def __init__(
        self, data: Any, bands: NDArray[Any], nodata: NoData, scale: Any, offset: Any
    ) -> None:
        self.data, self.bands, self.nodata = data, bands, nodata
        self.scale, self.offset = np.float32(scale), np.float32(offset)
        self.shape, self.dtype = (*data.shape[:-1], bands.size), np.dtype(np.float32)

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Convert the window a few rows at a time."""
        out, runs = np.empty((*extent(window), self.bands.size), np.float32), self._runs()
        if isinstance(self.data, LazyArray):
            parts = self.data.parts(window)
        else:
            parts = (np.asarray(self.data[w]) for w in row_steps(self.data, window, BLOCK_BYTES))
        at, step = 0, max(1, _CACHE_BYTES // out[0].nbytes)
        for part in parts:
            for start in range(0, len(part), step):
                stored = part[start : start + step]
                self._convert(stored, runs, out[at : at + len(stored)])
                at += len(stored)
        return out

    def _convert(self, stored: NDArray[Any], runs: list[Any], out: NDArray[Any]) -> None:
        """Copy the bands once; all else works on that copy, while it is in the cache."""
        exact = np.can_cast(stored.dtype, np.float32)
        values = out if exact else np.empty(out.shape, stored.dtype.newbyteorder("="))
        for source, target in runs:
            values[..., target] = stored[..., source]
        lost = self.nodata.incomplete(values)
        if not exact or (self.scale != 1).any():
            with np.errstate(over="ignore", invalid="ignore"):  # only fills overflow
                np.divide(values, self.scale, out=out, casting="unsafe")
        if self.offset.any():
            out += self.offset
        if lost.any():
            out[lost] = np.nan

    def _runs(self) -> list[Any]:
        """Pair slices of stored and of kept bands, or one index array with all if they are many."""
        edges = [0, *(np.flatnonzero(np.diff(self.bands) != 1) + 1), self.bands.size]
        if len(edges) > _MOST_RUNS:
            return [(self.bands, slice(None))]
        pairs = itertools.pairwise(edges)
        return [(slice(self.bands[a], self.bands[b - 1] + 1), slice(a, b)) for a, b in pairs]


def sample(data: Any, *, denser: int = 1) -> NDArray[Any]:
    """Return pixels (n, p): all of a small scene, else pieces of rows spread over it."""
    count = data.shape[-1]
    if math.prod(data.shape) <= _SAMPLE_VALUES:
        return np.asarray(data[...]).reshape(-1, count)
    if isinstance(data, LazyArray) and min(data.tile) >= 128:
        return _sample_tiles(data, _SAMPLE_TILES * min(denser, 4))
    pieces = _SAMPLE_ROWS * denser
    length = max(1, _SAMPLE_VALUES // (count * pieces))
    if data.ndim == 2:
        starts = np.linspace(0, len(data) - length, pieces).astype(int)
        return np.concatenate([np.asarray(data[at : at + length]) for at in starts])
    rows = np.unique(((np.arange(pieces) + 0.5) * data.shape[0] / pieces).astype(int))
    # Steps of the golden ratio spread the pieces evenly across the columns too.
    lefts = (np.arange(rows.size) * 0.618034 % 1 * max(0, data.shape[1] - length)).astype(int)
    parts = [data[row, left : left + length] for row, left in zip(rows, lefts, strict=True)]
    return np.concatenate([np.asarray(part) for part in parts])


def _sample_tiles(data: LazyArray, pieces: int) -> NDArray[Any]:
    """Take a few squares, each within one tile, since a tile is unpacked whole."""
    rows, cols, count = data.shape
    side = max(1, math.isqrt(_SAMPLE_VALUES // (count * pieces)))
    parts = []
    for k in range(pieces):
        centre = (int((k + 0.5) * rows / pieces), int((k * 0.618034 + 0.5) % 1 * cols))
        starts = (
            max(at - at % size, at - side + 1) for at, size in zip(centre, data.tile, strict=True)
        )
        window = tuple(slice(start, at + 1) for start, at in zip(starts, centre, strict=True))
        parts.append(data[window].reshape(-1, count))
    return np.concatenate(parts)
