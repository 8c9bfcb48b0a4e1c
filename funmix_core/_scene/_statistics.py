"""The statistics of a scene: its count of usable pixels, its range of values, and a sample."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from funmix_backends import Backend
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._scene import _sample
from funmix_core._scene._blocks import Block

_MEDIAN_PIXELS = 256
"""The most pixels of a block, at even steps, from which its median norm is estimated.

It is a round number, with no derivation. The input warnings need only the order of magnitude.
"""


class Statistics(NamedTuple):
    """The statistics of a block, or of a whole scene.

    Attributes
    ----------
    pixels : int
        The number of usable pixels.
    typical_norm : float
        An estimate of the median norm of the usable pixels that are not zero; 0 if there are none.
        For a scene, it is the median of its blocks' estimates.
    max_norm : float
        The largest norm of a usable pixel.
    min_value, max_value : float
        The extremes of zero and the finite values, in the pixels that the caller's mask allows.
        They serve to detect fill values, so they are left at zero in a block where no pixel is
        large enough to hold one.
    empty_bands : (p,) numpy.ndarray of bool
        If no pixel is usable, the bands that have no value in any pixel. Otherwise all false.
    total : (p,) numpy.ndarray or None
        The sum of the usable pixels, normalised if the blocks are. None unless it was asked for.
    sample : PixelSample
        The usable pixels with the lowest keys, not normalised. `combine` sorts them by key.
    """

    pixels: int
    typical_norm: float
    max_norm: float
    min_value: float
    max_value: float
    empty_bands: np.ndarray
    total: np.ndarray | None
    sample: _sample.PixelSample


def of_block(
    backend: Backend, block: Block, valid: Array, positions: np.ndarray, sample_fraction: float
) -> Statistics:
    """Return the statistics of a block that has not yet been compacted.

    `valid` (k,) is the caller's mask or None, and `positions` (k,) are those in the whole image.
    The sample takes the usable pixels whose keys are below `sample_fraction`.
    """
    Y = backend.detach(block.Y)
    squared_norms = block.squared_norms[block.usable]
    nonzero = squared_norms[squared_norms > 0]
    decimated = nonzero[:: nonzero.size // _MEDIAN_PIXELS + 1]
    min_value, max_value = _value_range(backend, Y, block.squared_norms, valid)
    empty_bands = np.zeros(Y.shape[1], bool)
    if not squared_norms.size:
        empty_bands = backend.to_numpy(backend.run(_empty_bands, Y))
    keys = _sample.keys(positions)
    sampled_rows = np.flatnonzero(block.usable & (keys < sample_fraction))
    return Statistics(
        pixels=squared_norms.size,
        typical_norm=math.sqrt(np.median(decimated)) if nonzero.size else 0.0,
        max_norm=math.sqrt(squared_norms.max(initial=0)),
        min_value=min_value,
        max_value=max_value,
        empty_bands=empty_bands,
        total=None,
        sample=_sample.from_rows(backend, Y, sampled_rows, positions, keys),
    )


def with_total(backend: Backend, statistics: Statistics, compacted: Block) -> Statistics:
    """Return a block's statistics with the sum of its pixels filled in."""
    total = backend.to_numpy(backend.run(_sum_of_rows, compacted.Y))
    return statistics._replace(total=total.astype(float))


def combine(parts: Sequence[Statistics]) -> Statistics:
    """Return the statistics of all the parts together."""
    typical_norms = [part.typical_norm for part in parts if part.typical_norm]
    totals = [part.total for part in parts if part.total is not None]
    return Statistics(
        pixels=sum(part.pixels for part in parts),
        typical_norm=float(np.median(typical_norms)) if typical_norms else 0.0,
        max_norm=max(part.max_norm for part in parts),
        min_value=min(part.min_value for part in parts),
        max_value=max(part.max_value for part in parts),
        empty_bands=np.all([part.empty_bands for part in parts], axis=0),
        total=np.sum(totals, axis=0) if totals else None,
        sample=_sample.merge([part.sample for part in parts]),
    )


def _value_range(
    backend: Backend, Y: Array, squared_norms: np.ndarray, valid: Array
) -> tuple[float, float]:
    """Return `Statistics.min_value` and `Statistics.max_value` for the pixels Y (k, p)."""
    # No value exceeds its pixel's norm. So if all norms are below the smallest of the usual fill
    # values, as they are for reflectance, the block need not be scanned again.
    valid_squared_norms = squared_norms if valid is None else squared_norms[valid]
    if not (valid_squared_norms >= min(map(abs, _checks.FILL_VALUES)) ** 2).any():
        return 0.0, 0.0
    minima, maxima = backend.to_numpy(backend.run(_row_extremes, Y))
    included = ~np.isnan(squared_norms) & (True if valid is None else valid)
    minima, maxima = (x[included & np.isfinite(x)] for x in (minima, maxima))
    return float(minima.min(initial=0)), float(maxima.max(initial=0))


def _row_extremes(backend: Backend, Y: Array) -> Array:
    xp = backend.xp
    return xp.stack([xp.min(Y, axis=1), xp.max(Y, axis=1)])


def _empty_bands(backend: Backend, Y: Array) -> Array:
    xp = backend.xp
    return ~xp.any(xp.abs(Y) < _checks.MAX_MAGNITUDE, axis=0)


def _sum_of_rows(backend: Backend, Y: Array) -> Array:
    return backend.xp.ones_like(Y[:, 0]) @ Y
