"""Cutting an image into blocks of pixels, and bringing each to the backend."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from funmix_backends import Backend, backend_of, move
from funmix_core._base import _checks
from funmix_core._base._typing import Array


class Block(NamedTuple):
    """Some pixels on the backend."""

    Y: Array  # (k, p), normalised if asked; zero where not usable
    keep: Array | None  # (k,) bool, or None if all pixels are usable
    usable: np.ndarray | None  # (k,) the same on the host; None under tracing
    squares: np.ndarray | None  # (k,) squared norms before normalising; None under tracing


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


def read(image: Any, window: tuple[slice, ...], band_axis: int, to: Backend, dtype: str) -> Array:
    """Return the pixels of a window as (k, p) on a backend, with NaN for masked values."""
    raw = image[(*window, slice(None)) if band_axis else (slice(None), *window)]
    source = backend_of(raw)
    if source is None or np.ma.isMaskedArray(raw):
        raw = _checks.on_host(raw)
        source = backend_of(raw)
    assert source is not None
    with source.scope(dtype):
        raw = raw if band_axis else source.xp.moveaxis(raw, 0, -1)
        raw = source.xp.reshape(raw, (-1, raw.shape[-1]))
    return move(raw, to, dtype, source)


def screen(backend: Backend, Y: Array, valid: Any, normalize: bool) -> Block:
    """Find the usable pixels of Y (k, p) among the `valid` ones, and blank the others."""
    if backend.is_traced(Y) or isinstance(valid, Traced):
        given = valid.array if isinstance(valid, Traced) else valid
        keep = backend.run(_usable, Y, given, normalize=normalize)
        return Block(backend.run(_blank, Y, keep, normalize=normalize), keep, None, None)
    squares = backend.to_numpy(backend.run(_squares, backend.detach(Y)))
    usable = _within_range(squares, normalize)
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
    xp = backend.xp
    squares = xp.vecdot(X, X)[:, None]
    return X / xp.sqrt(squares + xp.astype(squares == 0, X.dtype))


def _squares(backend: Backend, Y: Array) -> Array:
    return backend.xp.vecdot(Y, Y)


def _within_range(squares: Array, normalize: bool) -> Array:
    usable = squares < _checks.ABSURD**2  # false for NaN too
    return usable & (squares > 0) if normalize else usable


def _usable(backend: Backend, Y: Array, valid: Array | None, *, normalize: bool) -> Array:
    usable = _within_range(_squares(backend, backend.detach(Y)), normalize)
    return usable if valid is None else usable & valid


def _blank(backend: Backend, Y: Array, keep: Array | None, *, normalize: bool) -> Array:
    xp = backend.xp
    if keep is not None:
        Y = xp.where(keep[:, None], Y, xp.zeros_like(Y[:1, :]))
    return unit_rows(backend, Y) if normalize else Y
