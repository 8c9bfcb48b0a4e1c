"""A scene held by Dask. A pass opens each chunk as a `Scene`, and runs that scene's own pass."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar

import array_api_compat
import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from funmix_backends import Backend, get_backend, move
from funmix_core._base._messages import ConvergenceWarning, warn
from funmix_core._base._typing import Array
from funmix_core._scene import _fit, _statistics
from funmix_core._scene._assemble import cast_index_maps, column_slices
from funmix_core._scene._blocks import ReadOptions
from funmix_core._scene._fit import FitSummary
from funmix_core._scene._scene import DEFAULT_SAMPLE_SIZE, PixelFunction, PixelMaps, Scene
from funmix_core._scene._statistics import Statistics

T = TypeVar("T")

# The numbers below are round values, with no derivation.

_CHECKED_CHUNKS = 4
"""The most chunks that a lazy `map` reads before it returns, for the input warnings."""

_REDUCTION_FAN_IN = 16
"""How many results one task of a tree reduction adds up, like Dask's own ``split_every``."""


@dataclass(frozen=True)
class _ChunkTasks:
    """The tasks that a Dask worker runs on one chunk.

    This object is pickled and sent to the workers, so it holds no array of a backend. Each task
    takes a `chunk` (..., p) and its mask `valid` (..., 1) or None, and returns NumPy arrays.
    """

    open_backend: Callable[[], Backend]
    read_options: ReadOptions

    @contextmanager
    def open(self, chunk: Any, valid: Any, placement: Any = None) -> Iterator[Scene]:
        """Enter the backend's scope, and give the chunk as a scene."""
        backend = self.open_backend()
        valid = None if valid is None else np.ma.filled(valid[..., 0], False)
        with backend.turn(), backend.scope(self.read_options.dtype):
            yield Scene(
                chunk,
                valid,
                band_axis=-1,
                backend=backend,
                read_options=self.read_options,
                passes=1,
                to_host=True,
                placement=placement,
            )

    def statistics(
        self, chunk: Any, valid: Any, placement: Any, with_sum: bool, sample_fraction: float
    ) -> Statistics:
        with self.open(chunk, valid, placement) as scene:
            return scene._statistics_pass(with_sum, sample_fraction)

    def fit(self, chunk: Any, valid: Any, placement: Any, E: np.ndarray) -> FitSummary:
        with self.open(chunk, valid, placement) as scene:
            return scene.fit(move(E, scene.backend, scene.dtype), maps=False)

    def maps(self, chunk: Any, valid: Any, E: np.ndarray) -> np.ndarray:
        """Return the abundances and the RMSE side by side, (..., r + 1)."""
        with self.open(chunk, valid) as scene:
            E = move(E, scene.backend, scene.dtype)
            abundances, rmse = scene.maps(E, scene.fit(E))
            return np.concatenate([abundances, rmse[..., None]], axis=-1)

    def map(self, chunk: Any, valid: Any, function: PixelFunction) -> np.ndarray:
        """Return all the function's maps side by side, as one floating-point array."""
        with self.open(chunk, valid) as scene:
            arrays = tuple(move(x, scene.backend, x.dtype.name) for x in function.arrays)
            function = function._replace(arrays=arrays, widths=(sum(function.widths),), indices=0)
            result = scene.map(function)
        if result.unsolved:
            warn(f"{result.unsolved} pixels did not converge; raise max_iter", ConvergenceWarning)
        return result.maps[0]


def _skip_masked_chunks(image: Any, valid: np.ndarray) -> Any:
    """Return the image (..., p), with zeros in place of the chunks that have no `valid` pixel.

    Nothing then depends on the tasks that read those chunks, so Dask does not run them.
    """
    name = f"masked-{dask.base.tokenize(image, valid)}"
    windows = da.core.slices_from_chunks(image.chunks)
    needed = [valid[window[:-1]].any() for window in windows]
    if all(needed):
        return image
    tasks = {}
    for index, window, is_needed in zip(np.ndindex(image.numblocks), windows, needed, strict=True):
        shape = [part.stop - part.start for part in window]
        zeros = partial(np.broadcast_to, np.zeros((), image.dtype), shape)
        tasks[name, *index] = (image.name, *index) if is_needed else (zeros,)
    graph = HighLevelGraph.from_collections(name, tasks, [image])
    return da.Array(graph, name, image.chunks, meta=image._meta)


@dataclass(frozen=True, eq=False)
class DaskScene(Scene):
    """A Dask array as a scene.

    `statistics` and `fit` compute at once, as tree reductions over the chunks. `maps` and `map`
    return lazy Dask arrays. Nothing is cached between passes.
    """

    max_passes: ClassVar[int] = 8
    """Lower than for other scenes, since each pass reads every chunk again. It is not derived."""
    is_lazy: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if any(np.isnan(length) for length in self.image.shape):
            raise ValueError("image has unknown chunk sizes; call its compute_chunk_sizes() first")

    @cached_property
    def _image(self) -> Any:
        """The image with its bands last, in chunks that hold whole spectra and are not empty."""
        image = da.moveaxis(self.image, self.band_axis, -1)
        if image.numblocks[-1] > 1:
            # Joining the bands enlarges the chunks. If that takes them past Dask's configured
            # size, Dask also chooses new chunks along the pixel axes.
            joined_bytes = np.prod(image.chunksize[:-1]) * self.n_bands * image.itemsize
            too_large = joined_bytes > dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
            pixel_axes = range(image.ndim - 1) if too_large else ()
            image = image.rechunk({**dict.fromkeys(pixel_axes, "auto"), -1: -1})
        if any(0 in lengths for lengths in image.chunks):
            image = image.rechunk(tuple(tuple(filter(None, c)) for c in image.chunks))
        if isinstance(self.valid, np.ndarray):
            image = _skip_masked_chunks(image, self.valid)
        return image

    @cached_property
    def _valid(self) -> Any:
        """The caller's mask as a Dask array (..., 1) with the chunks of `_image`, or None."""
        if self.valid is None:
            return None
        return da.asarray(self.valid)[..., None].rechunk((*self._image.chunks[:-1], 1))

    @cached_property
    def _chunks(self) -> list[tuple[Any, Any, Any]]:
        """For each chunk, its delayed pixels, its delayed mask, and its `Scene.placement`."""
        images = self._image.to_delayed().ravel()
        masks = [None] * len(images) if self._valid is None else self._valid.to_delayed().ravel()
        starts = (np.cumsum((0, *lengths[:-1])).tolist() for lengths in self._image.chunks[:-1])
        placements = [(origin, self.shape) for origin in itertools.product(*starts)]
        return list(zip(images, masks, placements, strict=True))

    def backend_factory(self) -> Callable[[], Backend]:
        # Device objects cannot be pickled, so a worker opens the device by its label.
        backend = self.backend
        label = next(label for label, d in backend.devices().items() if d == backend.device)
        return partial(get_backend, backend.name, label)

    @property
    def _tasks(self) -> _ChunkTasks:
        return _ChunkTasks(self.backend_factory(), self.read_options)

    def _reduce(self, task: Callable[..., T], combine: Callable[[list[T]], T], chunks: Any) -> T:
        """Run a task on some chunks now, and combine its results by a tree reduction."""
        parts = [dask.delayed(task)(*chunk) for chunk in chunks]
        while len(parts) > 1:
            starts = range(0, len(parts), _REDUCTION_FAN_IN)
            parts = [dask.delayed(combine)(parts[i : i + _REDUCTION_FAN_IN]) for i in starts]
        return parts[0].compute()

    def _map_chunks(self, task: Callable[..., Any], width: int) -> Array:
        """Return the lazy array (..., width) of a task's values for every chunk."""
        return da.map_blocks(
            task,
            self._image,
            self._valid,
            chunks=(*self._image.chunks[:-1], (width,)),
            meta=np.empty((0,) * self._image.ndim, self.dtype),
        )

    def _statistics_pass(
        self, with_sum: bool, sample_fraction: float, chunks: Any = None
    ) -> Statistics:
        task = partial(self._tasks.statistics, with_sum=with_sum, sample_fraction=sample_fraction)
        return self._reduce(task, _statistics.combine, chunks or self._chunks)

    def _statistics_of_a_few_chunks(self) -> Statistics:
        """Return the statistics of `_CHECKED_CHUNKS` evenly spaced chunks, to avoid a full pass."""
        indices = np.linspace(0, len(self._chunks), _CHECKED_CHUNKS + 2)[1:-1].astype(int)
        chunks = [self._chunks[i] for i in np.unique(indices)]
        # The whole sample has to come from these chunks, so each gives a larger fraction.
        sample_size = DEFAULT_SAMPLE_SIZE * len(self._chunks) // len(chunks)
        return self._statistics_pass(False, self._sample_fraction(sample_size), chunks)

    def usable_pixels(self, statistics: Statistics) -> Array:
        sample = self.sample(statistics, statistics.pixels)
        return self.load(sample.Y[np.argsort(sample.positions)])

    def fit(self, E: Array, *, maps: bool = True) -> FitSummary:
        """Summarise the fit. No maps are kept, since `maps` solves the abundances again, lazily."""
        task = partial(self._tasks.fit, E=self.backend.to_numpy(E))
        return self._reduce(task, _fit.combine, self._chunks)

    def maps(self, E: Array, fit: FitSummary) -> tuple[Array, Array]:
        task = partial(self._tasks.maps, E=self.backend.to_numpy(E))
        joined = self._map_chunks(task, E.shape[0] + 1)
        return joined[..., :-1], joined[..., -1]

    def map(
        self, function: PixelFunction, *, with_statistics: bool = False, detach: bool = True
    ) -> PixelMaps:
        """Return lazy maps. Unsolved pixels are not counted: a chunk that has any warns itself."""
        statistics = self._statistics_of_a_few_chunks() if with_statistics else None
        function = function._replace(arrays=tuple(map(self.backend.to_numpy, function.arrays)))
        joined = self._map_chunks(partial(self._tasks.map, function=function), sum(function.widths))
        maps = [joined[..., columns] for columns in column_slices(function.widths)]
        maps = cast_index_maps(array_api_compat.array_namespace(joined), maps, function.indices)
        return PixelMaps(maps, statistics, unsolved=0)

    def check_map_size(self, what: str, values: int) -> None:
        """Allow maps of any size, since lazy ones take no memory."""
