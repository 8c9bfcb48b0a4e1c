"""Find the bands in which water vapour has left an image no reflectance."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# In nm: the bands that NEON or AVIRIS-NG flag, and for each such window its opaque core, in which
# minerals and leaves absorb little, and the clear stretches before and after it.
_WINDOWS = ((1340, 1445), (1790, 1968))
_PROBES = (
    ((1355, 1390), (1240, 1320), (1500, 1580)),
    ((1820, 1880), (1700, 1780), (2020, 2100)),
)
_CLEAR = (1500, 1780)  # between the windows


def vapour_bands(pixels: NDArray[Any], centres: NDArray[Any]) -> NDArray[Any]:
    """Mark both windows if the reflectance (n, p) in a core is unlike that on either side.

    Laboratory and simulated images run on smoothly there, and keep these bands.
    """

    def within(low: float, high: float) -> NDArray[Any]:
        return np.asarray((low <= centres) & (centres <= high))

    def level(span: tuple[float, float]) -> NDArray[Any]:
        return np.median(pixels[:, within(*span)], axis=1, keepdims=True)

    sides = np.any([within(*span) for _, *spans in _PROBES for span in (*spans, _CLEAR)], axis=0)
    pixels = pixels[np.isfinite(pixels[:, sides]).all(axis=1)]
    clear = pixels[:, within(*_CLEAR)]
    # Where even the clear bands jump about, a jump says nothing of the air.
    if clear[:, 2:].size and np.median(abs(np.diff(clear, 2))) < 0.25 * np.median(clear):
        for core, before, after in _PROBES:
            if all(within(*span).any() for span in (core, before, after)):
                low, high = np.sort([level(before), level(after)], axis=0)
                values = pixels[:, within(*core)]
                astray = (values < 0.5 * low) | (values > 1.5 * high)
                # Water and shadow are noise in any band, so the brighter half decides.
                if astray[low[:, 0] >= np.median(low)].mean() > 0.25:
                    return np.asarray(np.any([within(*window) for window in _WINDOWS], axis=0))
    return np.zeros(centres.size, bool)
