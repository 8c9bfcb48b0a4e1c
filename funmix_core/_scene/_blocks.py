"""Cutting an image into blocks of pixels, and bringing each to the backend."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from funmix_backends import Backend, backend_of, move
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core.kernels import norms
from funmix_core.kernels._arrays import moved_axis, transposed

_PADDED_LENGTHS = 4
"""The number of lengths that a compacted block can have, on a backend that prefers few shapes.

Each length costs a compilation, and with four of them the padding is under a quarter of the
original block. The value is a compromise between the two, with no derivation.
"""


class ReadOptions(NamedTuple):
    """How stored pixels are converted, and which of them are left out."""

    dtype: str  # the working dtype
    normalize: bool = False  # whether to scale each pixel to unit norm
    skip_zero: bool = False  # whether to leave out pixels that are zero in all bands
    fill_values: tuple[float, ...] = ()  # stored values that stand for no data


class Block(NamedTuple):
    """Some pixels on the backend."""

    Y: Array  # (k, p)
    device_mask: Array | None  # (k,) bool on the device: the usable rows, or None if all are
    usable: np.ndarray  # (k,) bool on the host: the usable rows
    squared_norms: np.ndarray  # (k,) of the pixels as they were read, before normalising
    positions: np.ndarray  # (k,) of the pixels in the scene

    def split(self, max_pixels: int) -> Iterator["Block"]:
        """Yield consecutive parts of nearly equal size, each of at most `max_pixels`."""
        if len(self.positions) <= max_pixels:
            yield self
            return
        for (part,) in windows(self.positions.shape, max_pixels):
            yield Block._make(None if x is None else x[part, ...] for x in self)


def windows(shape: Sequence[int], max_pixels: int) -> Iterator[tuple[slice, ...]]:
    """Divide `shape` in C order into windows of nearly equal size, each of at most `max_pixels`.

    One axis is cut into ranges. A window takes one index of each axis before it, and the whole of
    each axis after it, so its pixels have consecutive positions.
    """
    axis = next((i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= max_pixels), None)
    if axis is None:  # the image is a single spectrum, with no pixel axes
        yield ()
        return
    length = shape[axis]
    inner_shape = shape[axis + 1 :]
    count = math.ceil(length / max(1, max_pixels // math.prod(inner_shape)))
    # A compiling backend compiles again for a shorter last window. So take up to twice as many
    # windows if that makes them all equal.
    count = next((c for c in range(count, 2 * count) if length % c == 0), count)
    step = math.ceil(length / count)
    for outer in itertools.product(*map(range, shape[:axis])):
        for start in range(0, length, step):
            part = slice(start, min(start + step, length))
            yield (*(slice(i, i + 1) for i in outer), part, *(slice(None) for _ in inner_shape))


def window_positions(window: tuple[slice, ...], shape: Sequence[int]) -> np.ndarray:
    """Return the positions (k,) of the pixels in one of the `windows` of `shape`."""
    spans = [range(*part.indices(length)) for part, length in zip(window, shape, strict=True)]
    first = int(np.ravel_multi_index([span.start for span in spans], shape)) if spans else 0
    return np.arange(first, first + math.prod(map(len, spans)))


def read(
    image: Any,
    window: tuple[slice, ...],
    band_axis: int,
    target: Backend,
    read_options: ReadOptions,
    rows: np.ndarray | None = None,
) -> Array:
    """Return a window's pixels (k, p) on the `target` backend, or only these `rows` of them.

    Masked values and declared fill values become NaN.
    """
    axis = band_axis % (len(window) + 1)
    raw = image[(*window[:axis], slice(None), *window[axis:])]
    source = backend_of(raw)
    if source is None or np.ma.isMaskedArray(raw):
        raw = _checks.on_host(raw)
        source = backend_of(raw)
    assert source is not None
    with source.scope(read_options.dtype):
        raw = moved_axis(source.xp, raw, axis, -1)
        raw = source.xp.reshape(raw, (-1, raw.shape[-1]))
        if rows is not None:
            raw = take_rows(source, raw, move(rows, source, "int32"))
    Y = move(raw, target, read_options.dtype, source)
    return fills_to_nan(target.xp, Y, read_options.fill_values)


def find_usable(
    backend: Backend, Y: Array, positions: np.ndarray, valid: Any, read_options: ReadOptions
) -> Block:
    """Return the pixels Y (k, p) as a block in which the usable ones are marked.

    `valid` is the caller's mask (k,) for these pixels, as a NumPy array, or None.
    """
    squared_norms = backend.to_numpy(backend.run(_squared_norms, backend.detach(Y)))
    usable = has_usable_norm(squared_norms, read_options.skip_zero)
    if valid is not None:
        usable &= valid
    device_mask = None if usable.all() else backend.from_numpy(usable)
    return Block(Y, device_mask, usable, squared_norms, positions)


def compact(backend: Backend, block: Block, read_options: ReadOptions) -> Block:
    """Drop the unusable pixels of a block from `find_usable`, and normalise the rest if asked.

    Some unusable rows may remain: padding, or a single row if no pixel is usable. They are set to
    zero, so that they put no NaN into a sum over the block.
    """
    Y, device_mask, usable, squared_norms, positions = block
    if device_mask is not None:
        if usable.any():
            rows, still_usable = _padded_indices(backend, usable)
        else:
            rows = np.zeros(1, int)
            still_usable = np.zeros(1, bool)
        if len(rows) < len(positions):
            Y = backend.run(take_rows, Y, move(rows, backend, "int32"))
            device_mask = None if still_usable.all() else backend.from_numpy(still_usable)
            usable = still_usable
            squared_norms = squared_norms[rows]
            positions = positions[rows]
    if device_mask is not None or read_options.normalize:
        Y = backend.run(mask_and_normalize, Y, device_mask, normalize=read_options.normalize)
    return Block(Y, device_mask, usable, squared_norms, positions)


def _padded_indices(backend: Backend, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (j,) of the `usable` rows (k,), and a mask (j,) that is false at padding.

    For a backend that prefers few shapes, indices are repeated up to the next of
    `_PADDED_LENGTHS` evenly spaced lengths.
    """
    indices = np.flatnonzero(usable)
    multiple = math.ceil(len(usable) / _PADDED_LENGTHS) if backend.prefers_few_calls else 1
    length = min(multiple * math.ceil(len(indices) / multiple), len(usable))
    return np.resize(indices, length), np.arange(length) < len(indices)


# The functions below work on the device, and can be compiled by `Backend.run`.


def fills_to_nan(xp: Any, Y: Array, fill_values: tuple[float, ...]) -> Array:
    """Return the pixels Y (k, p) with NaN in place of the fill values."""
    for fill in fill_values:
        Y = xp.where(fill == Y, xp.full_like(Y[:1, :], math.nan), Y)
    return Y


def take_rows(backend: Backend, Y: Array, index: Array) -> Array:
    """Return the rows `index` (j,) of Y (k, p)."""
    return backend.xp.take(Y, index, axis=0)


def unit_rows(backend: Backend, X: Array) -> Array:
    """Scale each row of X (k, p) to unit norm. Rows of zeros stay zero."""
    return norms.unit_rows(backend, X)[0]


def to_masked_rows(backend: Backend, A: Array, device_mask: Array | None) -> Array:
    """Transpose A (c, k) into contiguous rows (k, c), with NaN where the mask (k,) is false."""
    xp = backend.xp
    if device_mask is not None:
        A = xp.where(device_mask, A, xp.full_like(A[:, :1], math.nan))
    return transposed(xp, A)


def count_usable(backend: Backend, marked: Array, device_mask: Array | None, like: Array) -> Array:
    """Count the usable pixels among the `marked` ones (k,), in the dtype of `like`."""
    xp = backend.xp
    return xp.sum(xp.astype(marked if device_mask is None else marked & device_mask, like.dtype))


def _squared_norms(backend: Backend, Y: Array) -> Array:
    return backend.dot_rows(Y, Y)


def has_usable_norm(squared_norms: Array, skip_zero: bool) -> Array:
    """Mark the pixels (k,) whose own values let them be used."""
    # A comparison with NaN is false, so this also rejects a pixel with NaN in any band.
    usable = squared_norms < _checks.MAX_MAGNITUDE**2
    return usable & (squared_norms > 0) if skip_zero else usable


def mask_and_normalize(
    backend: Backend, Y: Array, device_mask: Array | None, *, normalize: bool
) -> Array:
    """Set the rows of Y (k, p) to zero where the mask (k,) is false, and normalise if asked."""
    xp = backend.xp
    if device_mask is not None:
        Y = xp.where(device_mask[:, None], Y, xp.zeros_like(Y[:1, :]))
    return unit_rows(backend, Y) if normalize else Y
