"""What the report needs of the maps, gathered while their blocks go by."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from funmix_core.cli._unmix._stream import Block
from funmix_core.plot import _view

_KEPT = 2**22  # pixels of which the medians are taken


class Tally:
    """Exact means and counts, and for a large scene, thinned maps and medians of a sample."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.size, self.count, self.worst = math.prod(shape), 0, 0.0
        self._shape, self._step = shape, 1
        self._maps: dict[str, np.ndarray] = {}
        self._sums: dict[str, np.ndarray] = {}
        self._sample: list[np.ndarray] = []

    def watch(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Pass the blocks on, taking note of each."""
        every = -(-self.size // _KEPT)
        for block in blocks:
            rmse = block.maps["rmse"]
            used = np.isfinite(rmse)
            pairs = np.stack([rmse[used], block.level[used]])
            self._sample.append(pairs[:, -self.count % every :: every].copy())
            self.count += int(used.sum())
            self.worst = max(self.worst, float(pairs[0].max(initial=0)))
            if not self._maps:
                self._step = _view.thinning(self._shape, block.maps["fractions"].shape[-1])
            for name, values in block.maps.items():
                self._sums[name] = self._sums.get(name, 0) + values[used].sum(axis=0, dtype=float)
                self._thin(name, values, block.corner)
            yield block

    def _thin(self, name: str, values: np.ndarray, corner: tuple[int, ...]) -> None:
        step = self._step
        if name not in self._maps:
            shape = (*(-(-n // step) for n in self._shape), *values.shape[len(corner) :])
            self._maps[name] = np.full(shape, np.nan, np.float32)
        part = values[tuple(slice(-start % step, None, step) for start in corner)]
        starts = (-(-start // step) for start in corner)
        target = tuple(slice(s, s + n) for s, n in zip(starts, part.shape, strict=False))
        self._maps[name][target] = part

    def mean(self, name: str = "fractions") -> np.ndarray:
        """Return a map's mean over the pixels used."""
        return self._sums[name] / self.count

    def residuals(self) -> dict[str, float]:
        """Return figures of the RMSE; `relative` is its median over the median brightness."""
        rmse, brightness = np.concatenate(self._sample, axis=1)
        median, high = np.percentile(rmse, [50, 95]).tolist()
        typical = float(np.median(brightness) or brightness.mean() or 1)
        return {"median": median, "p95": high, "max": self.worst, "relative": median / typical}

    def maps(self) -> _view.Maps:
        """Return the maps to draw."""
        median = self.residuals()["median"]
        thinned = self._maps["fractions"], self._maps["rmse"]
        return _view.Maps(*thinned, self._step, self.mean(), median, self._maps.get("uncertainty"))
