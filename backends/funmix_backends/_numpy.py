"""The backend for NumPy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Self, TypeVar

import numpy as np

from funmix_backends._base import LARGEST_UNROLLED_WITH_SLOW_SOLVE, Backend
from funmix_backends._threads import thread_count, threaded_map

T = TypeVar("T")

_CACHE_BYTES = 2**18
"""256 KiB, a round size that fits in the L2 cache of a typical core.

For thin matrix products of up to this size, OpenBLAS also skips copying its operands.
"""


class NumPyBackend(Backend):
    """NumPy on the CPU, with matrix products in its threaded BLAS."""

    name = "numpy"
    module = "numpy"

    @classmethod
    def of(cls, array: Any) -> Self | None:
        return cls(np, "cpu") if isinstance(array, np.ndarray | np.generic) else None

    @classmethod
    def _device_advice(cls, label: str) -> str:
        return "; NumPy runs only on the CPU, so name a backend too: 'torch', 'jax' or 'cupy'"

    @property
    def threads(self) -> int:
        return thread_count()

    @property
    def prefers_few_calls(self) -> bool:
        return False

    @property
    def cache_bytes(self) -> int:
        return _CACHE_BYTES

    @property
    def largest_unrolled(self) -> int:
        return LARGEST_UNROLLED_WITH_SLOW_SOLVE

    def parallel(
        self, function: Callable[[Any], T], items: Iterable[Any]
    ) -> AbstractContextManager[Iterator[T]]:
        # NumPy runs elementwise operations on one core, so the other cores need items of their own.
        return threaded_map(function, items)

    def solve_among(self, matrix: Any, right: Any, free: Any) -> Any:
        if len(free) > 1:
            return super().solve_among(matrix, right, free)
        # A single system can be cut down to its free unknowns, which makes it faster to solve.
        index = np.flatnonzero(free)
        solution = np.zeros_like(right)
        solution[:, index] = self.solve(matrix.take(index, 1).take(index, 2), right[:, index])
        return solution

    def repeat_where(
        self, count: int, body: Callable[..., Any], state: Any, *constants: Any, most: int
    ) -> Any:
        # Whenever some columns finish, the iteration continues on the others alone, by recursion.
        while count and state.pending.all():
            state = body(state, *constants)
            count -= 1
        if not count or not state.pending.any():
            return state
        index = np.flatnonzero(state.pending)
        part = state._make([x.take(index, axis=-1) for x in state])
        part_constants = [x.take(index, axis=-1) for x in constants]
        part = self.repeat_where(count, body, part, *part_constants, most=most)
        state = state._make([x.copy() for x in state])
        for whole, values in zip(state, part, strict=True):
            whole[..., index] = values
        return state

    def dot_rows(self, first: Any, second: Any) -> Any:
        return np.vecdot(first, second)

    def to_numpy(self, array: Any) -> np.ndarray:
        return np.asarray(array)

    def to_device(self, array: Any) -> Any:
        return np.asarray(array)
