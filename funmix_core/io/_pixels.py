"""Turn stored pixels into reflectance, and sample a scene to decide how."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._lazy import BLOCK_BYTES, LazyArray
from ._raster import Raster

_SAMPLE_VALUES = 2**22
_SAMPLE_ROWS = 64
_SAMPLE_TILES = 16


@dataclass(frozen=True)
class NoData:
    """Which stored values are missing: NaN, `value`, and with `guess` the usual fills."""

    value: float | None
    guess: bool

    def missing(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Mark the missing values of pixels (..., p)."""
        missing = ~np.isfinite(stored)
        if self.value is not None:
            with np.errstate(over="ignore"):  # compared in the stored type, as it was written
                equal = stored == float(self.value)
            # Zero is also what a dark band measures, so it counts only in a whole pixel.
            missing |= equal.all(axis=-1, keepdims=True) if self.value == 0 else equal
        if self.guess:
            missing |= (stored <= -9999) | (stored >= np.float32(1e30))
            if stored.shape[-1] > 3:
                first = stored[..., :1]
                flat = (stored == first).all(axis=-1, keepdims=True)
                missing |= flat & ((first <= 0) | (first >= 255))
        return missing

    def incomplete(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Mark the pixels (..., p) that miss a value. Their extremes clear most of them."""
        low, high = stored.min(axis=-1), stored.max(axis=-1)
        suspect = ~((low > -9999) & (low < high) & (high < np.float32(1e30)))  # true for NaN
        if self.value:
            with np.errstate(over="ignore"):
                suspect |= (low <= float(self.value)) & (float(self.value) <= high)
        marked = np.zeros_like(suspect)
        marked[suspect] = self.missing(stored[suspect]).any(axis=-1)
        return marked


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
        rows, *rest = window
        out = np.empty((*(w.stop - w.start for w in window), self.bands.size), np.float32)
        row_bytes = math.prod(out.shape[1:-1]) * self.data.shape[-1] * self.data.dtype.itemsize
        # A read from a file takes more at once, since it may unpack whole tiles each time.
        budget = BLOCK_BYTES * 4 if isinstance(self.data, LazyArray) else BLOCK_BYTES
        step = max(1, budget // row_bytes)
        whole = np.array_equal(self.bands, np.arange(self.data.shape[-1]))
        for start in range(0, len(out), step):
            part = out[start : start + step]
            span = slice(rows.start + start, rows.start + start + len(part))
            stored = np.asarray(self.data[(span, *rest)])
            if stored.ndim == 2:
                part, stored = part[None], stored[None]
            for line, pixels in zip(part, stored, strict=True):
                self._convert(pixels if whole else pixels.take(self.bands, axis=-1), line)
        return out

    def _convert(self, stored: NDArray[Any], out: NDArray[Any]) -> None:
        with np.errstate(over="ignore"):  # only fills overflow
            np.divide(stored, self.scale, out=out, casting="unsafe")
        if self.offset.any():
            out += self.offset
        out[self.nodata.incomplete(stored)] = np.nan


def sample(data: Any, *, denser: int = 1) -> NDArray[Any]:
    """Return pixels (n, p): all of a small scene, else pieces of rows spread over it."""
    count = data.shape[-1]
    if math.prod(data.shape) <= _SAMPLE_VALUES:
        return np.asarray(data[...]).reshape(-1, count)
    if isinstance(data, Raster) and min(data.tile) >= 128:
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


def _sample_tiles(data: Raster, pieces: int) -> NDArray[Any]:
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
