"""An image as the methods see it: a few kinds of pass over its blocks.

Nothing here copies the whole image, so a file on disk is read a block at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from funmix_backends import Backend, backend_of, move
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._scene import _blocks, _fit, _picks, _survey
from funmix_core._scene._blocks import Block, Rules
from funmix_core._scene._fit import Fit
from funmix_core._scene._survey import Survey

T = TypeVar("T")

_SMALL = 2**26  # bytes of converted pixels that are always worth keeping between passes
_GLANCE = 128  # pixels that every survey draws


class Work(NamedTuple):
    """Something to compute for each pixel alone.

    ``kernel(backend, Y, *arrays, **settings)`` turns pixels (k, p) into values (c, k) and a mask
    (k,) of those that fell short, or None. The values are cut into maps of these `widths`.
    """

    kernel: Callable[..., tuple[Array, Array | None]]
    arrays: tuple[Array, ...]
    settings: dict[str, Any]
    widths: tuple[int, ...]


class Mapped(NamedTuple):
    """The outcome of some `Work`."""

    maps: list[Array]  # each (..., width), with NaN at the pixels left out
    survey: Survey | None  # if one was asked for, and values can be read
    unsolved: int


@dataclass
class Scene:
    """An image in memory or on disk. Use it inside ``backend.scope(dtype)``."""

    image: Any
    valid: Any
    band_axis: int
    backend: Backend
    rules: Rules
    width: int = 0
    """The most values that the work needs for a pixel, if more than its bands."""
    reused: bool = True
    """Whether there will be more than one pass."""
    to_host: bool = False
    """Whether maps are wanted as NumPy arrays, and so need not pile up on the device."""
    within: tuple[tuple[int, ...], tuple[int, ...]] | None = None
    """The corner of this image in a larger one, and that one's shape."""

    max_passes, is_lazy = 20, False

    def __post_init__(self) -> None:
        self.shape = _checks.pixel_shape(self.image.shape, self.band_axis)
        self.n_bands = self.image.shape[self.band_axis]
        self.size, self.dtype = math.prod(self.shape), self.rules.dtype
        self._kept: dict[str, Block] = {}

    # Passes

    def survey(self, *, summed: bool = False, draw: int = _GLANCE) -> Survey:
        """Count the usable pixels, look for signs of trouble, and draw about `draw` pixels."""
        return self._survey(summed, self._share(draw))

    def sample(self, found: Survey, size: int) -> _picks.Picks:
        """Return `size` usable pixels, or all; by another pass if the survey drew too few."""
        size, share = min(size, found.pixels), 1.25 * size / found.pixels
        while len(found.drawn.places) < size:
            found, share = self._survey(False, share), 4 * share
        return found.drawn.take(np.arange(size))

    def load(self, Y: np.ndarray) -> Array:
        """Put some pixels (k, p) on the backend, normalised if the blocks are."""
        Y = move(Y, self.backend, self.dtype)
        return self.backend.run(_blocks.unit_rows, Y) if self.rules.normalize else Y

    def whole(self, found: Survey) -> Array:
        """Return all usable pixels (n, p) in C order."""
        xp, parts = self.backend.xp, []
        for block, _ in self.blocks():
            assert block.usable is not None
            rows = move(np.flatnonzero(block.usable), self.backend, "int32")
            parts.append(block.Y if block.keep is None else xp.take(block.Y, rows, axis=0))
        return parts[0] if len(parts) == 1 else xp.concat(parts)

    def fit(self, E: Array, *, maps: bool = True) -> Fit:
        """Solve every pixel's abundances for the endmembers E (r, p)."""

        def work(block: Block, _: None) -> Fit:
            part = _fit.fit_block(self.backend, block, self._places(block.window), E, maps)
            gain = np.sqrt(block.squares) if self.rules.normalize else 1  # type: ignore[arg-type]
            return part._replace(maps=[(self._home(A), rmse * gain) for A, rmse in part.maps])

        return _fit.combine(self._each(work))

    def maps(self, E: Array, fit: Fit) -> tuple[Array, Array]:
        """Return the abundances (..., r) and the RMSE (...) of ``self.fit(E)``."""
        (abundances,) = self._join((A for A, _ in fit.maps), [E.shape[0]])
        rmse = np.concatenate([rmse for _, rmse in fit.maps], dtype=self.dtype)
        return abundances, rmse.reshape(self.shape)

    def map(self, work: Work, *, surveyed: bool = False, detach: bool = True) -> Mapped:
        """Do some work for each pixel, and survey the image in the same pass if asked."""
        backend, settings = self.backend, tuple(work.settings.items())
        surveys, unsolved = [], []

        def run(block: Block, found: Survey | None) -> Array:
            arrays = block.Y, block.keep, *work.arrays
            values, pending = backend.run(_work, *arrays, kernel=work.kernel, settings=settings)
            if pending is not None and not backend.is_traced(pending):
                unsolved.append(int(backend.to_numpy(pending)))
            surveys.extend([found] if found else [])
            return self._home(values)

        share = self._share(_GLANCE) if surveyed else None
        maps = self._join(self._each(run, share=share, detach=detach), work.widths)
        return Mapped(maps, _survey.combine(surveys) if surveys else None, sum(unsolved))

    def blocks(self, *, surveyed: bool = False) -> list[tuple[Block, Survey | None]]:
        """Return all the blocks in C order, each with its survey if that is asked for."""
        share = self._share(_GLANCE) if surveyed else None
        return list(self._each(lambda *both: both, share=share))

    def opener(self) -> Callable[[], Backend]:
        """Return a function that gives the backend wherever this scene's work is done."""
        return lambda: self.backend

    def require_room(self, what: str, values: int) -> None:
        """Refuse results of more `values` for each pixel than memory can be expected to hold."""
        _checks.size(what, self.size * values, "pass the image as a Dask array")

    # Blocks

    @cached_property
    def _memory(self) -> tuple[int, int]:
        """The bytes of a block, and those that the device had free at first.

        The work on a block takes several times its size, so a nearly full device gets small ones.
        """
        block, spare = self.backend.block_bytes, self.backend.spare_bytes
        return min(block, 2 ** (spare // 32).bit_length()) if spare else block, spare

    def _share(self, draw: int) -> float:
        """Return the share of keys that gives `draw` pixels if two in three are usable."""
        return 1.5 * draw / self.size

    def _survey(self, summed: bool, share: float) -> Survey:
        return _survey.combine(list(self._each(lambda _, found: found, share, summed)))

    def _each(
        self,
        work: Callable[[Block, Any], T],
        share: float | None = None,
        summed: bool = False,
        detach: bool = True,
    ) -> Iterator[T]:
        """Yield ``work(block, survey)`` in C order. There is a survey if it has a `share`."""
        backend, source = self.backend, backend_of(self.image)
        image = source.detach(self.image) if source and detach else self.image
        itemsize = np.dtype(self.dtype).itemsize
        block_bytes, spare_bytes = self._memory
        pixels = max(256, block_bytes // (itemsize * max(self.n_bands, self.width)))
        if (source and source.tracks_gradient(image)) or isinstance(self.valid, _blocks.Traced):
            pixels = self.size
        fits = self.size * self.n_bands * itemsize <= max(_SMALL, spare_bytes // 2)

        def one(window: tuple[slice, ...]) -> T:
            if share is None and str(window) in self._kept:
                return work(self._kept[str(window)], None)
            raw = _blocks.read(image, window, self.band_axis, backend, self.rules)
            valid = self.valid
            if isinstance(valid, _blocks.Traced):
                valid = _blocks.Traced(backend.xp.reshape(valid.array, (-1,)))
            elif valid is not None:
                valid = np.reshape(valid[window], -1)
            block, found = _blocks.screen(backend, raw, valid, self.rules), None
            block = block._replace(window=window)
            if share is not None and block.usable is not None:
                places = self._places(window)
                found = _survey.survey(backend, raw, block, valid, places, summed, share)
            if self._is_worth_keeping(block, fits):
                self._kept[str(window)] = block
            del raw
            return work(block, found)

        return map(one, _blocks.windows(self.shape, pixels))

    def _is_worth_keeping(self, block: Block, fits: bool) -> bool:
        """Keeping a block saves an upload or a scan, if there is room for all or it is a view."""
        if fits or not self.reused:
            return self.reused
        arrays = block.Y, self.image
        in_memory = all(type(x) is np.ndarray for x in arrays)
        return in_memory and np.may_share_memory(*arrays)

    def _places(self, window: tuple[slice, ...]) -> np.ndarray:
        """Return the positions (k,) of a window's pixels in the whole image."""
        corner, shape = self.within or ((0,) * len(self.shape), self.shape)
        places = np.zeros((), np.int64)
        for part, length, start, whole in zip(window, self.shape, corner, shape, strict=True):
            places = np.add.outer(places * whole, start + np.arange(*part.indices(length)))
        return places.reshape(-1)

    def _home(self, values: Array) -> Array:
        return self.backend.to_numpy(values) if self.to_host else values

    def _join(self, parts: Iterable[Array], widths: Sequence[int]) -> list[Array]:
        """Put the values (k, c) of all blocks together, as one map (..., width) for each width."""
        xp, ends = self.backend.xp, np.cumsum(widths).tolist()
        columns = [slice(end - width, end) for end, width in zip(ends, widths, strict=True)]
        if not self.to_host:
            parts = list(parts)
            whole = parts[0] if len(parts) == 1 else xp.concat(parts)
            return [xp.reshape(whole[:, c], (*self.shape, c.stop - c.start)) for c in columns]
        maps, start = [np.empty((self.size, width), self.dtype) for width in widths], 0
        for part in parts:
            for values, column in zip(maps, columns, strict=True):
                values[start : start + len(part)] = part[:, column]
            start += len(part)
        return [values.reshape(*self.shape, -1) for values in maps]


def _work(
    backend: Backend, Y: Array, keep: Array | None, *arrays: Array, kernel: Any, settings: Any
) -> tuple[Array, Array | None]:
    values, pending = kernel(backend, Y, *arrays, **dict(settings))
    count = None if pending is None else _blocks.count_usable(backend, pending, keep, values)
    return _blocks.as_rows(backend, values, keep), count
