"""An image as the methods see it: a few kinds of pass over its blocks.

A pass reads one block at a time, so an image on disk need not fit in memory. The package's
docstring defines the terms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from funmix_backends import Backend, backend_of, move
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._scene import _assemble, _blocks, _fit, _sample, _statistics
from funmix_core._scene._assemble import BlockValues
from funmix_core._scene._blocks import Block, ReadOptions
from funmix_core._scene._fit import FitSummary
from funmix_core._scene._statistics import Statistics
from funmix_core.solvers import abundances

# The numbers below are round values, with no derivation beyond the reason that each one gives.

DEFAULT_SAMPLE_SIZE = 128
"""The pixels that the statistics sample if no size is asked for. The input warnings read them."""

_FIRST_OVERSAMPLING = 1.5
"""The first pass does not know how many pixels are usable, so it aims at this many times the size
of the sample. That is enough if two pixels in three are usable."""

_RETRY_OVERSAMPLING = 1.25
"""A second pass knows that number, and needs a margin only for the uneven spread of the keys."""

_RETRY_GROWTH = 4
"""The factor by which the sampled fraction grows after each further pass that draws too few."""

_MIN_VALUES_PER_PIXEL = 64
"""Blocks are sized as if there were at least this many bands. With few bands, most of a block's
memory would otherwise go to the positions, keys and norms of its pixels."""

_MIN_BLOCK_PIXELS = 256
"""No limit on a block's size is below this, or the calls would cost more than the arithmetic."""

_FREE_BYTES_PER_BLOCK_BYTE = 32
"""The work on a block takes several times its size. So a block gets at most the device's free
memory over this number, rounded up to a power of two."""

_FREE_BYTES_PER_CACHED_BYTE = 2
"""An image stays on a device between passes only if the free memory is this many times its size."""

_ALWAYS_CACHED_BYTES = 2**26
"""An image of up to this many bytes in the working dtype (64 MiB) is small enough to be cached
whatever memory is free, if it is to have more than two passes."""


class PixelFunction(NamedTuple):
    """A function that `Scene.map` applies to each pixel, independently of the others.

    Attributes
    ----------
    kernel : callable
        ``kernel(backend, Y, *arrays, **settings)`` takes pixels Y (k, p). It returns their values
        (c, k), and either a mask (k,) of the pixels for which it did not converge, or None.
    arrays : tuple of array
        Further arguments, on the backend. They are the same for every block.
    settings : dict
        Hashable keywords. A compiling backend compiles the kernel for each set of them.
    widths : tuple of int
        How the c values of a pixel are divided among the maps that are returned.
    width : int
        The most values for each pixel in any of the kernel's temporary arrays. If that is more
        than the number of bands, blocks are split so that those arrays keep to a block's size.
    indices : int
        How many of the first maps hold indices. These become int32, with −1 at unusable pixels.
    """

    kernel: Callable[..., tuple[Array, Array | None]]
    arrays: tuple[Array, ...]
    settings: dict[str, Any]
    widths: tuple[int, ...]
    width: int = 0
    indices: int = 0


class PixelMaps(NamedTuple):
    """The result of `Scene.map`."""

    maps: list[Array]  # one (..., width) for each of the function's `widths`
    statistics: Statistics | None  # None if they were not asked for, or under tracing
    unsolved: int  # the number of pixels for which the kernel did not converge


@dataclass(frozen=True, eq=False)
class Scene:
    """An image in memory or on disk. Use it inside ``backend.scope(dtype)``.

    Attributes
    ----------
    image : array_like
        Anything that has a shape and a dtype and can be sliced. It is never changed.
    valid : numpy.ndarray or None
        The caller's mask, in the shape of the pixels, and true for those to use.
    band_axis : int
    backend : Backend
        Where the work is done.
    read_options : ReadOptions
    passes : float
        How many passes the method will make, or infinity if that is not known. It decides whether
        blocks are cached.
    to_host : bool
        Whether maps are wanted as NumPy arrays. Each block's values then leave the device at once.
    placement : tuple, optional
        If this image is a chunk of a larger one: the index of its first pixel along each axis of
        that one, and the shape of that one's pixels.
    """

    image: Any
    valid: Any
    band_axis: int
    backend: Backend
    read_options: ReadOptions
    passes: float = math.inf
    to_host: bool = False
    placement: tuple[tuple[int, ...], tuple[int, ...]] | None = None
    _cache: dict[str, Block] = field(default_factory=dict, init=False, repr=False)

    max_passes: ClassVar[int] = 20
    """The most passes that a solver should spend on correcting its sample.

    Two to four are usual. This is a generous cap, with no derivation.
    """
    is_lazy: ClassVar[bool] = False
    """Whether maps are computed only when the caller asks for their values."""
    is_traced: ClassVar[bool] = False
    """Whether the work is being traced, so that no value can be read."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the image without its band axis."""
        return _checks.pixel_shape(self.image.shape, self.band_axis)

    @property
    def size(self) -> int:
        """The number of pixels, usable or not."""
        return math.prod(self.shape)

    @property
    def n_bands(self) -> int:
        """The number of bands, p."""
        return self.image.shape[self.band_axis]

    @property
    def dtype(self) -> str:
        """The working dtype, "float32" or "float64"."""
        return self.read_options.dtype

    # What the methods call

    def statistics(
        self, *, with_sum: bool = False, sample_size: int = DEFAULT_SAMPLE_SIZE
    ) -> Statistics:
        """Make a pass for the statistics, with a sample of roughly `sample_size` pixels.

        With `with_sum`, they include the sum of the usable pixels.
        """
        return self._statistics_pass(with_sum, self._sample_fraction(sample_size))

    def sample(self, statistics: Statistics, size: int) -> _sample.PixelSample:
        """Return `size` usable pixels, or all if there are fewer.

        They come from the sample in the `statistics`. If that is too small, more passes are made.
        """
        fraction = _RETRY_OVERSAMPLING * size / statistics.pixels
        size = min(size, statistics.pixels)
        while len(statistics.sample.positions) < size:
            statistics = self._statistics_pass(False, fraction)
            fraction *= _RETRY_GROWTH
        return statistics.sample.take(np.arange(size))

    def load(self, Y: np.ndarray) -> Array:
        """Put some pixels (k, p) on the backend, normalised if the blocks are."""
        Y = move(Y, self.backend, self.dtype)
        return self.backend.run(_blocks.unit_rows, Y) if self.read_options.normalize else Y

    def usable_pixels(self, statistics: Statistics) -> Array:
        """Return all usable pixels (n, p) on the backend, in the order of their positions."""
        return self.stack(block for block, _ in self.blocks())

    def stack(self, blocks: Iterable[Block]) -> Array:
        """Return the usable pixels of these blocks as one matrix (n, p)."""
        backend = self.backend
        parts = []
        for Y, usable_rows, _ in (BlockValues.of(block.Y, block) for block in blocks):
            index = None if usable_rows is None else move(usable_rows, backend, "int32")
            parts.append(Y if index is None else _blocks.take_rows(backend, Y, index))
        return parts[0] if len(parts) == 1 else backend.xp.concat(parts)

    def to_image(self) -> tuple[Array, Statistics | None]:
        """Return the whole image (..., p) with NaN at the unusable pixels, and its statistics."""
        backend = self.backend
        blocks, statistics = zip(*self.blocks(with_statistics=True), strict=True)
        parts = (
            BlockValues.of(backend.run(_blocks.to_masked_rows, block.Y.T, block.device_mask), block)
            for block in blocks
        )
        (image,) = _assemble.maps_on_device(backend, parts, self.shape, [self.n_bands])
        return image, _statistics.combine(statistics)

    def fit(self, E: Array, *, maps: bool = True) -> FitSummary:
        """Make a pass that solves every pixel's abundances for the endmembers E (r, p).

        With `maps`, the summary keeps each block's abundances and RMSE for `Scene.maps`.
        """

        def fit_block(block: Block) -> FitSummary:
            positions = self._positions_in_whole_image(block.positions)
            summary = _fit.fit_block(self.backend, block, positions, E, maps)
            # The RMSE is reported in the image's units, even if normalised pixels were fitted.
            scale = np.sqrt(block.squared_norms) if self.read_options.normalize else 1
            placed = [(self._block_values(A, block), rmse * scale) for A, rmse in summary.maps]
            return summary._replace(maps=placed)

        blocks = (block for block, _ in self.blocks())
        return _fit.combine(
            map(fit_block, self._split(blocks, abundances.values_per_pixel(E.shape[0])))
        )

    def maps(self, E: Array, fit: FitSummary) -> tuple[Array, Array]:
        """Return the maps of the abundances (..., r) and the RMSE (...) from ``self.fit(E)``."""
        (abundance_map,) = self._assemble_maps((part for part, _ in fit.maps), [E.shape[0]])
        rmse_parts = (part._replace(values=rmse[:, None]) for part, rmse in fit.maps)
        (rmse_map,) = _assemble.maps_on_host(rmse_parts, self.shape, [1], self.dtype)
        return abundance_map, rmse_map[..., 0]

    def map(
        self, function: PixelFunction, *, with_statistics: bool = False, detach: bool = True
    ) -> PixelMaps:
        """Make a pass that applies a function to each pixel, and gathers statistics if asked.

        With ``detach=False``, the maps can be differentiated with respect to the image.
        """
        backend = self.backend
        settings = tuple(function.settings.items())  # `backend.run` needs them hashable
        sample_fraction = self._sample_fraction(DEFAULT_SAMPLE_SIZE) if with_statistics else None
        block_statistics: list[Statistics] = []
        unsolved_counts: list[int] = []

        def read_blocks() -> Iterator[Block]:
            for block, statistics in self._iter_blocks(sample_fraction, detach):
                if statistics:
                    block_statistics.append(statistics)
                yield block

        def apply(block: Block) -> BlockValues:
            arrays = block.Y, block.device_mask, *function.arrays
            values, n_unsolved = backend.run(
                _apply_kernel, *arrays, kernel=function.kernel, settings=settings
            )
            if n_unsolved is not None:
                unsolved_counts.append(int(backend.to_numpy(n_unsolved)))
            return self._block_values(values, block)

        with backend.parallel(apply, self._split(read_blocks(), function.width)) as parts:
            maps = self._assemble_maps(parts, function.widths, function.indices)
        statistics = _statistics.combine(block_statistics) if block_statistics else None
        return PixelMaps(maps, statistics, sum(unsolved_counts))

    def blocks(self, *, with_statistics: bool = False) -> Iterator[tuple[Block, Statistics | None]]:
        """Yield the compacted blocks in order, each with its statistics if those are asked for."""
        sample_fraction = self._sample_fraction(DEFAULT_SAMPLE_SIZE) if with_statistics else None
        return self._iter_blocks(sample_fraction)

    def backend_factory(self) -> Callable[[], Backend]:
        """Return a function that gives this scene's backend, in whichever process does the work."""
        return lambda: self.backend

    def check_map_size(self, what: str, values: int) -> None:
        """Raise if maps with this many `values` for each pixel would exceed the size limit."""
        _checks.size(what, self.size * values, "pass the image as a Dask array")

    # Statistics

    def _sample_fraction(self, sample_size: int) -> float:
        """Return the fraction of the pixels that a first pass draws for a sample of this size."""
        return _FIRST_OVERSAMPLING * sample_size / max(self.size, 1)

    def _statistics_pass(self, with_sum: bool, sample_fraction: float) -> Statistics:
        parts = [
            _statistics.with_total(self.backend, statistics, block) if with_sum else statistics
            for block, statistics in self._iter_blocks(sample_fraction)
            if statistics
        ]
        return _statistics.combine(parts)

    # The size of blocks, and their cache

    @cached_property
    def _free_bytes(self) -> int:
        """The device's free memory before any block was read; zero if it uses the host's."""
        return self.backend.spare_bytes

    @cached_property
    def _block_bytes(self) -> int:
        """The size of a block: what the backend prefers, or less on a nearly full device."""
        if not self._free_bytes:
            return self.backend.block_bytes
        affordable = 2 ** (self._free_bytes // _FREE_BYTES_PER_BLOCK_BYTE).bit_length()
        return min(self.backend.block_bytes, affordable)

    def _max_block_pixels(self, values_per_pixel: int) -> int:
        """Return the most pixels in a block whose largest array has so many values for each."""
        bytes_per_pixel = np.dtype(self.dtype).itemsize * values_per_pixel
        return max(_MIN_BLOCK_PIXELS, self._block_bytes // bytes_per_pixel)

    def _is_worth_keeping(self, block: Block) -> bool:
        """Tell whether to cache a block, which saves reading and checking it in later passes."""
        image_bytes = self.size * self.n_bands * np.dtype(self.dtype).itemsize
        fits_on_device = image_bytes <= self._free_bytes // _FREE_BYTES_PER_CACHED_BYTE
        if self.passes <= 2:
            # With only one more pass to come, the memory is worth spending only if it saves a
            # transfer to a device.
            return self.passes == 2 and fits_on_device
        # A block that is a view of the image takes no memory of its own for its pixels.
        arrays = (block.Y, self.image)
        is_view = all(type(x) is np.ndarray for x in arrays) and np.may_share_memory(*arrays)
        return is_view or fits_on_device or image_bytes <= _ALWAYS_CACHED_BYTES

    # Reading blocks

    def _iter_blocks(
        self, sample_fraction: float | None = None, detach: bool = True
    ) -> Iterator[tuple[Block, Statistics | None]]:
        """Yield the compacted blocks in order, with statistics if there is a `sample_fraction`.

        A window that the mask leaves out entirely is not read. At least one block is yielded.
        """
        source = backend_of(self.image)
        image = source.detach(self.image) if source and detach else self.image
        max_pixels = self._max_block_pixels(max(self.n_bands, _MIN_VALUES_PER_PIXEL))
        if source and source.tracks_gradient(image):
            # The derivative of each slice would be an array of the whole image's size.
            max_pixels = self.size
        windows: list[Any] = list(_blocks.windows(self.shape, max_pixels)) if self.size else []
        if self.valid is not None:
            windows = [window for window in windows if np.any(self.valid[window])]
        for window in windows or [None]:
            key = str(window)  # slices are not hashable before Python 3.12
            # Statistics need the pixels as they were read, so a cached block cannot give them.
            if sample_fraction is None and key in self._cache:
                yield self._cache[key], None
                continue
            block, statistics = self._read_block(image, window, sample_fraction)
            if self._is_worth_keeping(block):
                self._cache[key] = block
            yield block, statistics

    def _read_block(
        self, image: Any, window: tuple[slice, ...] | None, sample_fraction: float | None
    ) -> tuple[Block, Statistics | None]:
        """Return a window's compacted block, and its statistics if there is a `sample_fraction`.

        The window is None if the scene has no pixel that the mask allows. The block is then one
        pixel of NaN, from which the later steps still get results of the right shapes.
        """
        backend = self.backend
        if window is None:
            Y = move(np.full((1, self.n_bands), np.nan), backend, self.dtype)
            positions = np.zeros(1, int)
            valid = None
        else:
            positions = _blocks.window_positions(window, self.shape)
            valid = None if self.valid is None else np.reshape(self.valid[window], -1)
            rows = None
            # Masked pixels are best dropped before they are converted. But that gives a block any
            # length, so a backend that prefers few shapes leaves it to `compact`, which pads.
            if valid is not None and not (backend.prefers_few_calls or valid.all()):
                rows = np.flatnonzero(valid)
                positions = positions[rows]
                valid = None
            Y = _blocks.read(image, window, self.band_axis, backend, self.read_options, rows)
        block = _blocks.find_usable(backend, Y, positions, valid, self.read_options)
        statistics = None
        if sample_fraction is not None:
            positions = self._positions_in_whole_image(positions)
            statistics = _statistics.of_block(backend, block, valid, positions, sample_fraction)
        return _blocks.compact(backend, block, self.read_options), statistics

    def _split(self, blocks: Iterable[Block], values_per_pixel: int) -> Iterator[Block]:
        """Split blocks for a kernel whose largest array has so many values for each pixel.

        Parts with no usable pixel are skipped. If all are such, the last is yielded nevertheless,
        so that the pass has a result.
        """
        max_pixels = self._max_block_pixels(max(values_per_pixel, 1))
        yielded = False
        for block in blocks:
            indivisible = self.backend.tracks_gradient(block.Y)
            for part in [block] if indivisible else block.split(max_pixels):
                if part.usable.any():
                    yielded = True
                    yield part
        if not yielded:
            yield part

    def _positions_in_whole_image(self, positions: np.ndarray) -> np.ndarray:
        """Convert positions (k,) in this scene to those in the image of which it is a chunk."""
        if self.placement is None or not self.shape:
            return positions
        origin, whole_shape = self.placement
        index = np.unravel_index(positions, self.shape)
        shifted = [i + offset for i, offset in zip(index, origin, strict=True)]
        return np.ravel_multi_index(shifted, whole_shape)

    # Assembling maps

    def _block_values(self, values: Array, block: Block) -> BlockValues:
        return BlockValues.of(self.backend.to_numpy(values) if self.to_host else values, block)

    def _assemble_maps(
        self, parts: Iterable[BlockValues], widths: Sequence[int], n_index_maps: int = 0
    ) -> list[Array]:
        if self.to_host:
            return _assemble.maps_on_host(parts, self.shape, widths, self.dtype, n_index_maps)
        maps = _assemble.maps_on_device(self.backend, parts, self.shape, widths)
        return _assemble.cast_index_maps(self.backend.xp, maps, n_index_maps)


def _apply_kernel(
    backend: Backend,
    Y: Array,
    device_mask: Array | None,
    *arrays: Array,
    kernel: Any,
    settings: Any,
) -> tuple[Array, Array | None]:
    """Return a kernel's values (k, c) for a block, and its count of unsolved pixels or None."""
    values, unsolved = kernel(backend, Y, *arrays, **dict(settings))
    n_unsolved = None
    if unsolved is not None:
        n_unsolved = _blocks.count_usable(backend, unsolved, device_mask, values)
    return _blocks.to_masked_rows(backend, values, device_mask), n_unsolved
