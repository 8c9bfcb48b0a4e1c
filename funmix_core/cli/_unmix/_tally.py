"""What the report needs of the maps, gathered while their blocks go by."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from funmix_core.cli._unmix._stream import Block
from funmix_core.plot import _view

_KEPT = 2**22  # pixels of which the medians are taken


class Tally:
    """Exact means and counts, and for a large scene, thinned maps and medians of a sample."""

    def __init__(self, shape: tuple[int, ...], r: int) -> None:
        self.size, self.count, self.worst = math.prod(shape), 0, 0.0
        self._step = _view.thinning(shape)
        thinned = tuple(-(-length // self._step) for length in shape)
        self._abundances = np.full((*thinned, r), np.nan, np.float32)
        self._rmse = np.full(thinned, np.nan, np.float32)
        self._sums = np.zeros(r)
        self._sample: list[np.ndarray] = []

    def watch(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Pass the blocks on, taking note of each."""
        step, every = self._step, -(-self.size // _KEPT)
        for block in blocks:
            used = np.isfinite(block.rmse)
            pairs = np.stack([block.rmse[used], block.brightness[used]])
            self._sample.append(pairs[:, -self.count % every :: every].copy())
            self.count += int(used.sum())
            self.worst = max(self.worst, float(pairs[0].max(initial=0)))
            self._sums += block.abundances[used].sum(axis=0, dtype=float)
            source = tuple(slice(-start % step, None, step) for start in block.corner)
            starts = (-(-start // step) for start in block.corner)
            lengths = block.rmse[source].shape
            target = tuple(slice(s, s + n) for s, n in zip(starts, lengths, strict=True))
            self._abundances[target] = block.abundances[source]
            self._rmse[target] = block.rmse[source]
            yield block

    @property
    def means(self) -> np.ndarray:
        """Each endmember's mean fraction, (r,)."""
        return self._sums / self.count

    def residuals(self) -> dict[str, float]:
        """Return figures of the RMSE; `relative` is its median over the median brightness."""
        rmse, brightness = np.concatenate(self._sample, axis=1)
        median, high = np.percentile(rmse, [50, 95]).tolist()
        typical = float(np.median(brightness) or brightness.mean() or 1)
        return {"median": median, "p95": high, "max": self.worst, "relative": median / typical}

    def maps(self) -> _view.Maps:
        """Return the maps to draw."""
        median = self.residuals()["median"]
        return _view.Maps(self._abundances, self._rmse, self._step, self.means, median)
