"""What the report needs of the maps, gathered while their blocks go by."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from funmix_core import plot
from funmix_core.cli._unmix._stream import Tile

_KEPT = 2**22  # pixels of which the medians are taken


class Tally:
    """A `preview` of the maps with their exact means, and figures of the residual."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.preview, self._every = plot.Preview(shape), -(-math.prod(shape) // _KEPT)
        self._seen, self._worst = 0, 0.0
        self._sample: list[np.ndarray] = []

    def watch(self, tiles: Iterable[Tile]) -> Iterator[Tile]:
        """Pass the tiles on, taking note of each."""
        for tile in tiles:
            self.preview.add(tile.corner, tile.maps)
            if "rmse" in tile.maps:
                used = np.isfinite(rmse := tile.maps["rmse"])
                pairs = np.stack([rmse[used], tile.level[used]])
                self._sample.append(pairs[:, -self._seen % self._every :: self._every].copy())
                self._seen += pairs.shape[1]
                self._worst = max(self._worst, float(pairs[0].max(initial=0)))
            yield tile

    def residuals(self) -> dict[str, float]:
        """Return figures of the RMSE; `relative` is its median over the median brightness."""
        rmse, brightness = np.concatenate(self._sample, axis=1)
        median, high = np.percentile(rmse, [50, 95]).tolist()
        typical = float(np.median(brightness) or brightness.mean() or 1)
        return {"median": median, "p95": high, "max": self._worst, "relative": median / typical}
