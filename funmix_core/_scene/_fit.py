"""How well given endmembers fit a block of pixels, and the sum of that over blocks."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from funmix_backends import Backend
from funmix_core._base._typing import Array
from funmix_core._scene import _sample
from funmix_core._scene._blocks import Block, count_usable, to_masked_rows
from funmix_core.kernels.residuals import gradient_and_squares
from funmix_core.solvers.abundances import solve_abundances

# The numbers below are round values, with no derivation.

_MAX_WORST_PIXELS = 1024
"""The most worst-fitted pixels that a pass reports. `fasun` may add them to its sample."""

_PIXELS_PER_WORST = 16
"""A block reports one in this many of its pixels, which limits what is copied to the host."""

_MIN_WORST_PER_BLOCK = 64
"""A small block still reports this many, if it has them."""

_MAX_PENDING_SUMMARIES = 32
"""Summaries are added up whenever this many are held, since each carries its worst pixels."""


class FitSummary(NamedTuple):
    """How well r given endmembers fit some pixels, with the optimal abundances.

    Below, a is a pixel's abundance of one endmember, and s is the squared norm of its residual.
    All sums are over the usable pixels. Only `maps` grows with their number.

    Attributes
    ----------
    pixels : int
        The number of usable pixels.
    squares : float
        The residual sum of squares, Σ s.
    gradient : (r, p) numpy.ndarray
        The gradient of ½ Σ s with respect to the endmembers.
    moments : (3, r) numpy.ndarray
        Σ a, Σ a² and Σ a² s, for each endmember.
    worst : PixelSample
        The pixels with the largest residuals. Their scores are −s.
    unsolved : int
        The number of pixels whose abundances did not converge.
    maps : list of tuple
        For each block, its abundances (k, r) and its RMSE (k,). Empty unless they were asked for.
    """

    pixels: int
    squares: float
    gradient: np.ndarray
    moments: np.ndarray
    worst: _sample.PixelSample
    unsolved: int
    maps: list[tuple[Array, np.ndarray]]


def fit_block(
    backend: Backend, block: Block, positions: np.ndarray, E: Array, maps: bool
) -> FitSummary:
    """Solve a block's abundances for the endmembers E (r, p), and summarise the fit.

    `positions` (k,) are those of the block's pixels in the whole image.
    """
    r, p = E.shape
    k = len(block.usable)
    A, summary = backend.run(_fit_on_device, block.Y, block.device_mask, E, maps=maps)
    summary = backend.to_numpy(summary)
    squared_residuals = np.where(block.usable, summary[:k], 0)
    sums = summary[k:-1].astype(float).reshape(r, -1)

    n_worst = min(max(k // _PIXELS_PER_WORST, _MIN_WORST_PER_BLOCK), _MAX_WORST_PIXELS, k)
    worst_rows = np.argpartition(squared_residuals, -n_worst)[-n_worst:]
    worst_rows = worst_rows[block.usable[worst_rows]]
    return FitSummary(
        pixels=int(block.usable.sum()),
        squares=float(squared_residuals.sum(dtype=float)),
        gradient=sums[:, :p],
        moments=sums[:, p:].T,
        worst=_sample.from_rows(backend, block.Y, worst_rows, positions, -squared_residuals),
        unsolved=int(summary[-1]),
        maps=[(A, np.sqrt(np.where(block.usable, squared_residuals, np.nan) / p))] if maps else [],
    )


def _fit_on_device(
    backend: Backend, Y: Array, device_mask: Array | None, E: Array, *, maps: bool
) -> tuple[Array | None, Array]:
    """Return the abundances (k, r) if `maps` is true, and a vector for the host to read.

    One vector takes one transfer. It holds the squared residuals (k,), then the gradient and the
    moments side by side (r, p + 3), flattened, and last the number of unsolved pixels.
    """
    xp = backend.xp
    A, unsolved = solve_abundances(backend, Y, E)
    A_usable = A if device_mask is None else A * xp.astype(device_mask, A.dtype)
    gradient, squared_residuals = gradient_and_squares(backend, Y, E, A, A_usable)
    A_squared = A_usable * A_usable
    moments = xp.stack(
        [xp.sum(A_usable, axis=1), xp.sum(A_squared, axis=1), A_squared @ squared_residuals], axis=1
    )
    sums = xp.reshape(xp.concat([gradient, moments], axis=1), (-1,))
    n_unsolved = count_usable(backend, unsolved, device_mask, A)
    summary = xp.concat([squared_residuals, sums, n_unsolved[None]])
    return to_masked_rows(backend, A, device_mask) if maps else None, summary


def combine(parts: Iterable[FitSummary]) -> FitSummary:
    """Add up the summaries of consecutive parts of a scene, holding only a few at a time."""
    pending: list[FitSummary] = []
    for part in parts:
        pending.append(part)
        if len(pending) == _MAX_PENDING_SUMMARIES:
            pending = [_add(pending)]
    return _add(pending)


def _add(parts: list[FitSummary]) -> FitSummary:
    return FitSummary(
        pixels=sum(part.pixels for part in parts),
        squares=math.fsum(part.squares for part in parts),
        gradient=np.sum([part.gradient for part in parts], axis=0),
        moments=np.sum([part.moments for part in parts], axis=0),
        worst=_sample.merge([part.worst for part in parts], _MAX_WORST_PIXELS),
        unsolved=sum(part.unsolved for part in parts),
        maps=[maps for part in parts for maps in part.maps],
    )
