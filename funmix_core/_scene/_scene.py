"""An image as the methods see it: a few kinds of pass over its blocks.

Nothing here copies the whole image, so a file on disk is read a block at a time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from funmix_backends import Backend, backend_of, move
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._scene import _blocks, _survey
from funmix_core._scene._blocks import Block
from funmix_core._scene._survey import Survey
from funmix_core.kernels import simplex
from funmix_core.kernels._arrays import transposed
from funmix_core.solvers.abundances import attach_derivative, solve_abundances

WORST = 1024
"""How many of the worst-fitted pixels a pass reports."""

_SMALL = 2**26  # bytes of converted pixels that are worth keeping between passes


class Fit(NamedTuple):
    """How given endmembers fit some pixels, with exact abundances. Only `maps` is large."""

    pixels: int
    squares: float  # sum of the squared residuals
    gradient: np.ndarray  # (r, p): of half that sum in the endmembers
    worst: np.ndarray  # (≤ WORST,): the largest squared residuals
    worst_ranks: np.ndarray  # their pixels, counted among the usable ones
    unsolved: int
    maps: list[tuple[Array, np.ndarray]]  # for each block: abundances (k, r) and RMSE (k,)


def combine(parts: Sequence[Fit]) -> Fit:
    """Return the fit to consecutive parts of a scene."""
    starts = np.cumsum([0, *(part.pixels for part in parts)])
    worst = np.concatenate([part.worst for part in parts])
    ranks = np.concatenate([p.worst_ranks + s for p, s in zip(parts, starts[:-1], strict=True)])
    top = _largest(worst)
    return Fit(
        pixels=int(starts[-1]),
        squares=math.fsum(part.squares for part in parts),
        gradient=np.sum([part.gradient for part in parts], axis=0),
        worst=worst[top],
        worst_ranks=ranks[top],
        unsolved=sum(part.unsolved for part in parts),
        maps=[maps for part in parts for maps in part.maps],
    )


def _largest(values: np.ndarray) -> np.ndarray:
    return np.argpartition(values, -WORST)[-WORST:] if len(values) > WORST else np.argsort(values)


@dataclass
class Scene:
    """An image in memory or on disk. Use it inside ``backend.scope(dtype)``."""

    image: Any
    valid: Any
    band_axis: int
    backend: Backend
    dtype: str
    normalize: bool
    width: int = 0
    """The most values that the work needs for a pixel, if more than its bands."""
    reused: bool = True
    """Whether there will be more than one pass."""

    max_passes = 20

    def __post_init__(self) -> None:
        self.shape = _checks.pixel_shape(self.image.shape, self.band_axis)
        self.n_bands = self.image.shape[self.band_axis]
        self.size = math.prod(self.shape)
        self._kept: dict[int, Block] = {}

    def blocks(
        self, surveys: list[Survey] | None = None, *, summed: bool = False, detach: bool = True
    ) -> Iterator[Block]:
        """Yield the blocks in C order, and add their surveys to `surveys` if that is given."""
        backend, source = self.backend, backend_of(self.image)
        image = source.detach(self.image) if source and detach else self.image
        itemsize = np.dtype(self.dtype).itemsize
        pixels = max(256, backend.block_bytes // (itemsize * max(self.n_bands, self.width)))
        if (source and source.tracks_gradient(image)) or isinstance(self.valid, _blocks.Traced):
            pixels = self.size
        for index, window in enumerate(_blocks.windows(self.shape, pixels)):
            if index in self._kept and surveys is None:
                yield self._kept[index]
                continue
            raw = _blocks.read(image, window, self.band_axis, backend, self.dtype)
            valid = self.valid
            if isinstance(valid, _blocks.Traced):
                valid = _blocks.Traced(backend.xp.reshape(valid.array, (-1,)))
            elif valid is not None:
                valid = np.reshape(valid[window], -1)
            block = _blocks.screen(backend, raw, valid, self.normalize)
            if surveys is not None and block.usable is not None:
                surveys.append(_survey.survey(backend, raw, block, valid, summed))
            if self._is_worth_keeping(block):
                self._kept[index] = block
            yield block

    def _is_worth_keeping(self, block: Block) -> bool:
        """Keeping a block saves an upload or a scan, but must not amount to a copy on the host."""
        if self.size * self.n_bands * np.dtype(self.dtype).itemsize <= _SMALL:
            return self.reused
        if isinstance(self.image, np.memmap) or backend_of(self.image) is None:  # on disk
            return False
        if not isinstance(block.Y, np.ndarray):
            return self.reused
        return isinstance(self.image, np.ndarray) and np.may_share_memory(block.Y, self.image)

    def survey(self, *, summed: bool = False) -> Survey:
        """Count the usable pixels, and look for signs of trouble."""
        surveys: list[Survey] = []
        for _ in self.blocks(surveys, summed=summed):
            pass
        return _survey.combine(surveys)

    def gather(self, ranks: np.ndarray) -> Array:
        """Return the usable pixels with these ascending ranks, (len(ranks), p)."""
        backend, parts, start = self.backend, [], 0
        for block in self.blocks():
            assert block.usable is not None
            rows = np.flatnonzero(block.usable)
            low, high = np.searchsorted(ranks, [start, start + len(rows)])
            if high - low == len(block.usable):
                parts.append(block.Y)
            elif high > low:
                index = move(rows[ranks[low:high] - start], backend, "int32")
                parts.append(backend.xp.take(block.Y, index, axis=0))
            start += len(rows)
            if high == len(ranks):
                break
        return parts[0] if len(parts) == 1 else backend.xp.concat(parts)

    def fit(self, E: Array, *, maps: bool = True) -> Fit:
        """Solve every pixel's abundances for the endmembers E (r, p)."""
        backend, parts = self.backend, []
        for block in self.blocks():
            assert block.usable is not None
            assert block.squares is not None
            A, packed = backend.run(_fit_block, block.Y, block.keep, E)
            host = backend.to_numpy(packed)
            squares, gradient = host[: len(block.usable)], host[len(block.usable) : -1]
            kept = []
            if maps:
                scaled = squares * block.squares if self.normalize else squares
                rmse = np.sqrt(np.where(block.usable, scaled, np.nan) / self.n_bands)
                kept = [(A, rmse.astype(self.dtype, copy=False))]
            squares = squares[block.usable]
            top, total = _largest(squares), float(squares.sum(dtype=float))
            gradient = gradient.reshape(-1, self.n_bands).astype(float)
            parts.append(Fit(len(squares), total, gradient, squares[top], top, int(host[-1]), kept))
        return combine(parts)

    def maps(self, E: Array, fit: Fit) -> tuple[Array, Array]:
        """Return the abundances (..., r) and the RMSE (...) of ``self.fit(E)``."""
        abundances, rmse = zip(*fit.maps, strict=True)
        return self.join(abundances), np.concatenate(rmse).reshape(self.shape)

    def abundances(
        self, E: Array, tol: float | None, max_iter: int | None, differentiable: bool = False
    ) -> tuple[Array, Survey | None, int]:
        """Return the abundances (..., r) in one pass, the survey, and how many fell short."""
        backend, parts, unsolved = self.backend, [], 0
        surveys: list[Survey] = []
        settings = {"tol": tol, "max_iter": max_iter, "differentiable": differentiable}
        for block in self.blocks(surveys, detach=not differentiable):
            A, pending = backend.run(_solve_block, block.Y, block.keep, E, **settings)
            parts.append(A)
            unsolved += 0 if backend.is_traced(pending) else int(backend.to_numpy(pending))
        return self.join(parts), _survey.combine(surveys) if surveys else None, unsolved

    def join(self, parts: Sequence[Array]) -> Array:
        """Put the values (k, c) of all blocks together as (..., c)."""
        xp = self.backend.xp
        whole = parts[0] if len(parts) == 1 else xp.concat(parts)
        return xp.reshape(whole, (*self.shape, whole.shape[1]))

    def require_room(self, what: str, values: int) -> None:
        """Refuse results of more `values` for each pixel than memory can be expected to hold."""
        _checks.size(what, self.size * values, "pass the image as a Dask array")


def as_rows(backend: Backend, A: Array, keep: Array | None) -> Array:
    """Turn A (c, k) into contiguous rows (k, c), with NaN where `keep` (k,) is false."""
    xp = backend.xp
    if keep is not None:
        A = xp.where(keep, A, xp.full_like(A[:, :1], math.nan))
    return transposed(xp, A)


def _count(backend: Backend, pending: Array, keep: Array | None, like: Array) -> Array:
    xp = backend.xp
    return xp.sum(xp.astype(pending if keep is None else pending & keep, like.dtype))


def _fit_block(backend: Backend, Y: Array, keep: Array | None, E: Array) -> tuple[Array, Array]:
    """Return the abundances, and all that the host needs in one vector."""
    xp = backend.xp
    A, pending = solve_abundances(backend, Y, E)
    R, squares = simplex.residuals(xp, Y, E, A)
    used = A if keep is None else A * xp.astype(keep, A.dtype)
    gradient = xp.reshape(used @ R, (-1,))
    unsolved = _count(backend, pending, keep, A)[None]
    return as_rows(backend, A, keep), xp.concat([squares, gradient, unsolved])


def _solve_block(
    backend: Backend,
    Y: Array,
    keep: Array | None,
    E: Array,
    *,
    tol: float | None,
    max_iter: int | None,
    differentiable: bool,
) -> tuple[Array, Array]:
    constants = backend.detach(Y), backend.detach(E)
    A, pending = solve_abundances(backend, *constants, tol=tol, max_iter=max_iter)
    if differentiable:
        A = attach_derivative(backend, Y, E, A)
    return as_rows(backend, A, keep), _count(backend, pending, keep, A)
