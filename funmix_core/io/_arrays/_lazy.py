"""Picklable handles that read a part of a file when sliced, and keep nothing open."""

import math
import mmap
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._extras import require

LAZY_BYTES = 128 * 2**20  # larger images stay in their files
BLOCK_BYTES = 16 * 2**20  # working memory of one step of a read


class LazyArray:
    """A read-only array with bands last. Subclasses read a window of whole pixels."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    tile: tuple[int, ...] = (1, 1)  # pixels that the file yields only together

    @property
    def ndim(self) -> int:
        """Number of axes."""
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        """Size of the whole array."""
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Read all bands of a non-empty window, given as one plain slice a pixel axis."""
        raise NotImplementedError

    def parts(self, window: tuple[slice, ...]) -> Iterator[NDArray[Any]]:
        """Yield the window a few rows at a time, to be looked at and not kept or changed."""
        # A part is large, since each read may unpack whole tiles.
        for part in row_steps(self, window, 4 * BLOCK_BYTES):
            yield self.read(part)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<lazy array, shape {self.shape}, {self.dtype}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype=dtype)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        keys = list(key) if isinstance(key, tuple) else [key]
        at = next((i for i, k in enumerate(keys) if k is Ellipsis), len(keys))
        keys[at : at + 1] = [slice(None)] * (self.ndim - len(keys) + (at < len(keys)))
        if len(keys) != self.ndim:
            raise IndexError(f"too many indices for shape {self.shape}")
        window, within = [], list[Any]()
        for k, size in zip(keys[:-1], self.shape, strict=False):
            if isinstance(k, slice):
                span = range(size)[k]
                ends = sorted((span[0], span[-1])) if span else (0, -1)
                window.append(slice(ends[0], ends[1] + 1))
                within.append(slice(None, None, span.step))
            else:
                index = range(size)[operator.index(k)]
                window.append(slice(index, index + 1))
                within.append(0)
        shape = (*(w.stop - w.start for w in window), self.shape[-1])
        block = self.read(tuple(window)) if all(shape) else np.empty(shape, self.dtype)
        return block[(*within, keys[-1])]


@dataclass(frozen=True)
class RawSource:
    """Uncompressed values in C order, from a byte offset on."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int

    @contextmanager
    def open(self, *, scattered: bool) -> Iterator[Any]:
        """Map the file while the array lives; `scattered` announces small reads far apart."""
        with self.path.open("rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        if scattered and hasattr(mmap, "MADV_RANDOM"):
            mapped.madvise(mmap.MADV_RANDOM)  # or each small read fetches megabytes ahead
        yield np.frombuffer(mapped, self.dtype, math.prod(self.shape), self.offset).reshape(
            self.shape
        )


@dataclass(frozen=True)
class _Slab:
    """A dataset at one index along an axis, to be sliced along all the others."""

    dataset: Any
    axis: int
    index: int

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        return self.dataset[(*key[: self.axis], self.index, *key[self.axis :])]


@dataclass(frozen=True)
class Hdf5Source:
    """A dataset of an HDF5 file."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    name: str
    chunks: tuple[int, ...] | None = None
    at: tuple[int, int] | None = None  # an axis that `shape` leaves out, and the index along it

    @contextmanager
    def open(self, *, scattered: bool) -> Iterator[Any]:
        """Open the dataset."""
        try:
            with require("h5py", "io").File(self.path, "r") as file:
                yield file[self.name] if self.at is None else _Slab(file[self.name], *self.at)
        except FileNotFoundError:
            raise
        except (OSError, KeyError, RuntimeError) as error:
            raise OSError(
                f"{self.path}: {self.name} cannot be read ({str(error)[:100]}); "
                "if the file is truncated or damaged, copy it again"
            ) from error


class Stored(LazyArray):
    """A source with its axes in the order `axes`, in native byte order."""

    def __init__(self, source: RawSource | Hdf5Source, axes: tuple[int, ...]) -> None:
        self.source, self.axes = source, axes
        self.shape = tuple(source.shape[axis] for axis in axes)
        self.dtype = source.dtype.newbyteorder("=")
        if isinstance(source, Hdf5Source) and source.chunks and len(axes) == 3:
            self.tile = tuple(source.chunks[axis] for axis in axes[:2])

    def transpose(self, axes: tuple[int, ...]) -> "Stored":
        """Reorder the axes without reading."""
        return Stored(self.source, tuple(self.axes[axis] for axis in axes))

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Copy the window in steps, reopening the file so that mapped pages are let go."""
        wanted = (*window, slice(0, self.shape[-1]))
        out = np.empty([w.stop - w.start for w in wanted], self.dtype)
        inverse = np.argsort(self.axes)
        outer, *inner = (wanted[axis] for axis in inverse)
        as_stored = out.transpose(inverse)
        # The system may map far more than is touched: up to a whole slab for each outer index.
        slab = math.prod(self.source.shape[1:]) * self.dtype.itemsize
        step = max(1, BLOCK_BYTES // min(slab, max(as_stored[0].nbytes, 2**20)))
        if isinstance(self.source, Hdf5Source):  # steps would unpack its chunks many times
            step = len(as_stored)
        scattered = as_stored[0].nbytes < min(2**15, slab // 64)
        for start in range(outer.start, outer.stop, step):
            stop = min(start + step, outer.stop)
            with self.source.open(scattered=scattered) as array:
                part = slice(start - outer.start, stop - outer.start)
                as_stored[part] = array[(slice(start, stop), *inner)]
        return out

    def parts(self, window: tuple[slice, ...]) -> Iterator[NDArray[Any]]:
        """Yield views of the mapped file, with no copy, if it is stored row after row."""
        if not isinstance(self.source, RawSource) or self.axes[0] != 0:
            yield from super().parts(window)
            return
        whole_rows = (window[0], *(slice(0, size) for size in self.shape[1:-1]))
        for rows, *_ in row_steps(self, whole_rows, BLOCK_BYTES):
            with self.source.open(scattered=False) as array:
                yield array.transpose(self.axes)[(rows, *window[1:])]


class Folded(LazyArray):
    """A pixel list (n, p) seen as (rows, cols, p)."""

    def __init__(self, pixels: Any, rows: int, cols: int, *, by_columns: bool) -> None:
        self.pixels, self.by_columns = pixels, by_columns
        self.shape, self.dtype = (rows, cols, pixels.shape[-1]), pixels.dtype

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Read each stored line's part of the window."""
        lines, part = window[::-1] if self.by_columns else window
        length = self.shape[0 if self.by_columns else 1]
        if part.stop - part.start == length:
            out = self.pixels[lines.start * length : lines.stop * length]
            out = out.reshape(-1, length, self.shape[-1])
        else:
            starts = range(lines.start * length, lines.stop * length, length)
            out = np.stack([self.pixels[at + part.start : at + part.stop] for at in starts])
        return out.swapaxes(0, 1) if self.by_columns else out


def load_if_small(data: Any) -> Any:
    """Return an ndarray, unless `data` is a large array in a file."""
    if isinstance(data, Folded) and isinstance(data.pixels, np.ndarray):
        return data[...]
    return data[...] if isinstance(data, LazyArray) and data.nbytes <= LAZY_BYTES else data


def extent(window: tuple[slice, ...]) -> tuple[int, ...]:
    """Return the shape of a window's pixels."""
    return tuple(span.stop - span.start for span in window)


def spans(span: slice, step: int) -> list[slice]:
    """Cut a span at the multiples of `step`."""
    starts = range(span.start - span.start % step, span.stop, step)
    return [slice(max(start, span.start), min(start + step, span.stop)) for start in starts]


def row_steps(data: Any, window: tuple[slice, ...], size: int) -> list[tuple[slice, ...]]:
    """Cut a window of `data` into runs of rows that hold about `size` bytes."""
    row_bytes = math.prod(extent(window[1:])) * data.shape[-1] * data.dtype.itemsize
    step, rows = max(1, size // row_bytes), window[0]
    starts = range(rows.start, rows.stop, step)
    return [(slice(start, min(start + step, rows.stop)), *window[1:]) for start in starts]
