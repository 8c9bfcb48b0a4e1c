"""Cutting an image into blocks of pixels, and bringing each to the backend."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from funmix_backends import Backend, backend_of, move
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core.kernels import cone
from funmix_core.kernels._arrays import transposed


class Rules(NamedTuple):
    """How the stored pixels are to be taken."""

    dtype: str
    normalize: bool = False  # scale each to unit norm
    lit: bool = False  # leave out those that are all zero
    fills: tuple[float, ...] = ()  # stored values that stand for no data


class Block(NamedTuple):
    """Some pixels on the backend."""

    Y: Array  # (k, p), normalised if asked; zero where not usable
    keep: Array | None  # (k,) bool, or None if all pixels are usable
    usable: np.ndarray | None  # (k,) the same on the host; None under tracing
    squares: np.ndarray | None  # (k,) squared norms before normalising; None under tracing
    window: tuple[slice, ...] = ()


def windows(shape: Sequence[int], pixels: int) -> Iterator[tuple[slice, ...]]:
    """Cover `shape` in C order with near-equal boxes of at most about `pixels` entries."""
    axis = next((i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= pixels), None)
    if axis is None:
        yield ()
        return
    length, inner = shape[axis], shape[axis + 1 :]
    count = math.ceil(length / max(1, pixels // math.prod(inner)))
    # Equal boxes spare a compiling backend a second compilation.
    count = next((c for c in range(count, 2 * count) if length % c == 0), count)
    step = math.ceil(length / count)
    for outer in itertools.product(*map(range, shape[:axis])):
        for start in range(0, length, step):
            window = slice(start, min(start + step, length))
            yield (*(slice(i, i + 1) for i in outer), window, *(slice(None) for _ in inner))


def read(image: Any, window: tuple[slice, ...], band_axis: int, to: Backend, rules: Rules) -> Array:
    """Return the pixels of a window as (k, p) on a backend, with NaN for masked values."""
    raw = image[(*window, slice(None)) if band_axis else (slice(None), *window)]
    source = backend_of(raw)
    if source is None or np.ma.isMaskedArray(raw):
        raw = _checks.on_host(raw)
        source = backend_of(raw)
    assert source is not None
    xp, dtype = source.xp, rules.dtype
    with source.scope(dtype):
        raw = raw if band_axis else xp.moveaxis(raw, 0, -1)
        raw = xp.reshape(raw, (-1, raw.shape[-1]))
    Y = move(raw, to, dtype, source)
    for fill in rules.fills:
        Y = to.xp.where(fill == Y, to.xp.full_like(Y[:1, :], math.nan), Y)
    return Y


def screen(backend: Backend, Y: Array, valid: Any, rules: Rules) -> Block:
    """Find the usable pixels of Y (k, p) among the `valid` ones, and blank the others."""
    normalize, lit = rules.normalize, rules.lit
    if backend.is_traced(Y) or isinstance(valid, Traced):
        given = valid.array if isinstance(valid, Traced) else valid
        keep = backend.run(_usable, Y, given, lit=lit)
        return Block(backend.run(_blank, Y, keep, normalize=normalize), keep, None, None)
    squares = backend.to_numpy(backend.run(_squares, backend.detach(Y)))
    usable = _within_range(squares, lit)
    if valid is not None:
        usable &= valid
    keep = None if usable.all() else backend.from_numpy(usable)
    if keep is not None or normalize:
        Y = backend.run(_blank, Y, keep, normalize=normalize)
    return Block(Y, keep, usable, squares)


class Traced(NamedTuple):
    """A mask whose values cannot be read on the host."""

    array: Array


def unit_rows(backend: Backend, X: Array) -> Array:
    """Scale each row of X (k, p) to unit norm; rows of zeros stay."""
    return cone.unit_rows(backend, X)[0]


def _squares(backend: Backend, Y: Array) -> Array:
    return backend.dot_rows(Y, Y)


def _within_range(squares: Array, lit: bool) -> Array:
    usable = squares < _checks.ABSURD**2  # false for NaN too
    return usable & (squares > 0) if lit else usable


def _usable(backend: Backend, Y: Array, valid: Array | None, *, lit: bool) -> Array:
    usable = _within_range(_squares(backend, backend.detach(Y)), lit)
    return usable if valid is None else usable & valid


def _blank(backend: Backend, Y: Array, keep: Array | None, *, normalize: bool) -> Array:
    xp = backend.xp
    if keep is not None:
        Y = xp.where(keep[:, None], Y, xp.zeros_like(Y[:1, :]))
    return unit_rows(backend, Y) if normalize else Y


def as_rows(backend: Backend, A: Array, keep: Array | None) -> Array:
    """Turn A (c, k) into contiguous rows (k, c), with NaN where `keep` (k,) is false."""
    xp = backend.xp
    if keep is not None:
        A = xp.where(keep, A, xp.full_like(A[:, :1], math.nan))
    return transposed(xp, A)


def count_usable(backend: Backend, marked: Array, keep: Array | None, like: Array) -> Array:
    """Count the `marked` pixels (k,) among those to `keep`, in the dtype of `like`."""
    xp = backend.xp
    return xp.sum(xp.astype(marked if keep is None else marked & keep, like.dtype))
