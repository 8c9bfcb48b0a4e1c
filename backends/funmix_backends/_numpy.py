"""NumPy."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from funmix_backends._base import Backend


class NumPyBackend(Backend):
    """NumPy on the CPU, with matrix products in its threaded BLAS."""

    name = "numpy"
    module = "numpy"

    @classmethod
    def of(cls, array: Any) -> Self | None:
        return cls(np, "cpu") if isinstance(array, np.ndarray | np.generic) else None

    @property
    def prefers_few_calls(self) -> bool:
        return False

    @property
    def largest_unrolled(self) -> int:
        return 64

    def dot_rows(self, first: Any, second: Any) -> Any:
        return np.vecdot(first, second)

    def to_numpy(self, array: Any) -> np.ndarray:
        return np.asarray(array)

    def to_device(self, array: Any) -> Any:
        return np.asarray(array)
