"""A scene held by Dask: each pass runs `Scene`'s own method on every chunk."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from funmix_backends import get_backend, move
from funmix_core._base._messages import ConvergenceWarning, warn
from funmix_core._base._typing import Array
from funmix_core._scene import _scene, _survey
from funmix_core._scene._scene import Fit, Scene
from funmix_core._scene._survey import Survey

_SURVEYED = 4  # chunks that `fcls` looks at before it returns


@dataclass(frozen=True)
class _Recipe:
    """How a worker opens a chunk. Device objects do not pickle, so it goes by their labels."""

    backend: str
    device: str
    dtype: str
    normalize: bool
    width: int

    @contextmanager
    def open(self, chunk: Any, valid: Any) -> Iterator[Scene]:
        backend = get_backend(self.backend, self.device)
        valid = None if valid is None else np.ma.filled(valid[..., 0], False)
        with backend.scope(self.dtype):
            yield Scene(chunk, valid, -1, backend, self.dtype, self.normalize, self.width, False)

    def survey(self, chunk: Any, valid: Any, summed: bool) -> Survey:
        with self.open(chunk, valid) as scene:
            return scene.survey(summed=summed)

    def gather(self, chunk: Any, valid: Any, ranks: np.ndarray) -> np.ndarray:
        with self.open(chunk, valid) as scene:
            return np.array(scene.backend.to_numpy(scene.gather(ranks)))

    def fit(self, chunk: Any, valid: Any, E: np.ndarray) -> Fit:
        with self.open(chunk, valid) as scene:
            return scene.fit(move(E, scene.backend, self.dtype), maps=False)

    def maps(self, chunk: Any, valid: Any, *, E: np.ndarray) -> np.ndarray:
        with self.open(chunk, valid) as scene:
            E = move(E, scene.backend, self.dtype)
            abundances, rmse = scene.maps(E, scene.fit(E))
            return np.concatenate([scene.backend.to_numpy(abundances), rmse[..., None]], axis=-1)

    def abundances(self, chunk: Any, valid: Any, *, E: np.ndarray, limits: Any) -> np.ndarray:
        with self.open(chunk, valid) as scene:
            A, _, unsolved = scene.abundances(move(E, scene.backend, self.dtype), *limits)
            if unsolved:
                warn(f"{unsolved} pixels did not converge; raise max_iter", ConvergenceWarning)
            return scene.backend.to_numpy(A)


class DaskScene(Scene):
    """A Dask array as a scene. Its pixels are counted chunk by chunk, and its maps are lazy."""

    max_passes = 8

    def __post_init__(self) -> None:
        if any(np.isnan(length) for length in self.image.shape):
            raise ValueError("image has unknown chunk sizes; call its compute_chunk_sizes() first")
        super().__post_init__()
        image = self.image if self.band_axis else da.moveaxis(self.image, 0, -1)
        if image.numblocks[-1] > 1:  # whole spectra, in chunks that are no larger than usual
            joined = np.prod(image.chunksize[:-1]) * self.n_bands * image.itemsize
            split = joined > dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
            image = image.rechunk(
                {**dict.fromkeys(range(image.ndim - 1) if split else (), "auto"), -1: -1}
            )
        if any(0 in lengths for lengths in image.chunks):
            image = image.rechunk(tuple(tuple(filter(None, c)) for c in image.chunks))
        self._image, self._valid = image, None
        if self.valid is not None:
            self._valid = da.asarray(self.valid)[..., None].rechunk((*image.chunks[:-1], 1))
        backend = self.backend
        self._label = next(label for label, d in backend.devices().items() if d == backend.device)
        images = image.to_delayed().ravel()
        masks = [None] * len(images) if self._valid is None else self._valid.to_delayed().ravel()
        self._chunks = list(zip(images, masks, strict=True))
        self._starts = np.zeros(1, int)

    @property
    def _recipe(self) -> _Recipe:
        return _Recipe(self.backend.name, self._label, self.dtype, self.normalize, self.width)

    def _compute(self, method: Callable[..., Any], jobs: dict[int, Any]) -> tuple[Any, ...]:
        task = dask.delayed(method)
        return dask.compute(*(task(*self._chunks[i], argument) for i, argument in jobs.items()))

    def _lazily(self, method: Callable[..., Any], width: int, **keywords: Any) -> Array:
        return da.map_blocks(
            method,
            self._image,
            self._valid,
            chunks=(*self._image.chunks[:-1], (width,)),
            meta=np.empty((0,) * self._image.ndim, self.dtype),
            **keywords,
        )

    def survey(self, *, summed: bool = False) -> Survey:
        parts = self._compute(self._recipe.survey, dict.fromkeys(range(len(self._chunks)), summed))
        self._starts = np.cumsum([0, *(part.pixels for part in parts)])
        return _survey.combine(parts)

    def gather(self, ranks: np.ndarray) -> Array:
        groups = np.split(ranks, np.searchsorted(ranks, self._starts[1:-1]))
        jobs = {i: group - self._starts[i] for i, group in enumerate(groups) if len(group)}
        pixels = np.concatenate(self._compute(self._recipe.gather, jobs))
        return move(pixels, self.backend, self.dtype)

    def fit(self, E: Array, *, maps: bool = True) -> Fit:
        occupied = np.flatnonzero(np.diff(self._starts)).tolist()
        jobs = dict.fromkeys(occupied, self.backend.to_numpy(E))
        return _scene.combine(self._compute(self._recipe.fit, jobs))

    def maps(self, E: Array, fit: Fit) -> tuple[Array, Array]:
        both = self._lazily(self._recipe.maps, E.shape[0] + 1, E=self.backend.to_numpy(E))
        return both[..., :-1], both[..., -1]

    def abundances(
        self, E: Array, tol: float | None, max_iter: int | None, differentiable: bool = False
    ) -> tuple[Array, Survey | None, int]:
        spread = np.linspace(0, len(self._chunks), _SURVEYED + 2)[1:-1].astype(int).tolist()
        jobs = dict.fromkeys(spread, False)
        found = _survey.combine(self._compute(self._recipe.survey, jobs))
        if not found.pixels:  # only a look at every chunk can tell that there is no usable pixel
            found = self.survey()
        host = self.backend.to_numpy(E)
        lazy = self._lazily(self._recipe.abundances, len(host), E=host, limits=(tol, max_iter))
        return lazy, found, 0

    def require_room(self, what: str, values: int) -> None:
        """Lazy results take no memory."""
