"""NumPy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Self, TypeVar

import numpy as np

from funmix_backends._base import Backend
from funmix_backends._threads import thread_count, threaded_map

T = TypeVar("T")


class NumPyBackend(Backend):
    """NumPy on the CPU, with matrix products in its threaded BLAS."""

    name = "numpy"
    module = "numpy"

    @classmethod
    def of(cls, array: Any) -> Self | None:
        return cls(np, "cpu") if isinstance(array, np.ndarray | np.generic) else None

    @property
    def threads(self) -> int:
        return thread_count()

    @property
    def prefers_few_calls(self) -> bool:
        return False

    @property
    def largest_unrolled(self) -> int:
        return 64

    def parallel(
        self, function: Callable[[Any], T], items: Iterable[Any]
    ) -> AbstractContextManager[Iterator[T]]:
        return threaded_map(function, items)  # NumPy's elementwise work has one thread

    def dot_rows(self, first: Any, second: Any) -> Any:
        return np.vecdot(first, second)

    def to_numpy(self, array: Any) -> np.ndarray:
        return np.asarray(array)

    def to_device(self, array: Any) -> Any:
        return np.asarray(array)
