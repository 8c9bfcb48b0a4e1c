"""Maps small enough to draw, gathered from the blocks of a large result."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from funmix_core.plot import _view


class Preview:
    """Decimated maps and exact means of a lazy result, noted while its blocks are being written.

    `overview` then needs no pass of its own over the scene.

    Parameters
    ----------
    shape : tuple of int
        The pixels' shape, (rows, cols) or (n,).

    Attributes
    ----------
    maps : dict of str to numpy.ndarray
        Every `step`-th row and column of each map.
    step : int
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.step = tuple(shape), 1
        self.maps: dict[str, np.ndarray] = {}
        self._sums: dict[str, Any] = {}
        self._counts: dict[str, int] = {}
        self._tallies: dict[str, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"Preview(shape={self.shape}, step={self.step}, maps={list(self.maps)})"

    def add(self, corner: tuple[int, ...], maps: Mapping[str, np.ndarray]) -> None:
        """Note one block.

        Parameters
        ----------
        corner : tuple of int
            The position of its first pixel.
        maps : mapping of str to numpy.ndarray
            Its part (h, w) or (h, w, c) of each map, by the name of that field of the result.
        """
        axes = len(self.shape)
        if not self.maps:
            layers = max(math.prod(values.shape[axes:]) for values in maps.values())
            self.step = _view.thinning(self.shape, layers)
        for name, values in maps.items():
            self._thin(name, values, corner)
            rows = values.reshape(-1, math.prod(values.shape[axes:]))
            if values.dtype.kind == "i":
                self._tally(name, rows[:, 0])
                continue
            used = np.isfinite(rows[:, 0])
            total = (rows if used.all() else rows[used]).sum(axis=0, dtype=float)
            self._sums[name] = self._sums.get(name, 0) + total.reshape(values.shape[axes:])
            self._counts[name] = self._counts.get(name, 0) + int(used.sum())

    def count(self, name: str) -> int:
        """Return the number of pixels at which a map of floats is not NaN."""
        return self._counts[name]

    def mean(self, name: str) -> np.ndarray:
        """Return the mean, () or (c,), of a map of floats over those pixels."""
        return self._sums[name] / (self._counts[name] or math.nan)

    def tally(self, name: str, size: int) -> np.ndarray:
        """Return how often each index below `size` is in the first layer of a map of integers."""
        counts = self._tallies[name]
        return np.pad(counts, (0, size - len(counts)))

    def _tally(self, name: str, indices: np.ndarray) -> None:
        before = self._tallies.get(name, np.zeros(0, int))
        counts = np.bincount(indices[indices >= 0], minlength=len(before))
        counts[: len(before)] += before
        self._tallies[name] = counts

    def _thin(self, name: str, values: np.ndarray, corner: tuple[int, ...]) -> None:
        step = self.step
        if name not in self.maps:
            shape = (*(-(-n // step) for n in self.shape), *values.shape[len(corner) :])
            blank = -1 if values.dtype.kind == "i" else np.nan
            self.maps[name] = np.full(shape, blank, values.dtype)
        part = values[tuple(slice(-start % step, None, step) for start in corner)]
        starts = (-(-start // step) for start in corner)
        target = tuple(slice(s, s + n) for s, n in zip(starts, part.shape, strict=False))
        self.maps[name][target] = part

    def _into(self, result: Any) -> Any:
        """Return a result with these maps in place of its own."""
        own = {name: x for name, x in self.maps.items() if hasattr(result, name)}
        for name, x in own.items():
            if x.ndim > len(self.shape):
                own[name] = np.moveaxis(x, -1, result.band_axis)
        return replace(result, **own)

    def _drawn(self, result: Any) -> _view.Maps:
        """Return the maps to draw for an `Unmixing` or a `Cover`."""
        means = self.mean("fractions" if hasattr(result, "fractions") else "abundances")
        maps = _view.maps(self._into(result))
        return maps._replace(step=self.step * maps.step, means=means)
