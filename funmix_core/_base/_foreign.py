"""Arrays of libraries that follow only a part of the array API standard."""

import functools
from typing import Any

import numpy as np

# The parts that libraries most often lack. One that has these has the rest, as far as is known.
_FUNCTIONS = (
    "__array_namespace_info__ argsort astype count_nonzero cumulative_sum isdtype roll "
    "searchsorted take take_along_axis linalg.diagonal linalg.qr linalg.solve linalg.trace"
)
_MEMBERS = "__dlpack__ device mT to_device"
_KNOWN = ("numpy", "cupy", "jax", "jaxlib", "torch", "dask")


def lacking(value: Any) -> tuple[str, ...]:
    """Return what the kernels need and an array's library lacks; nothing for other objects."""
    kind = type(value)
    if isinstance(value, np.ndarray | np.generic) or not hasattr(kind, "__array_namespace__"):
        return ()
    if kind.__module__.partition(".")[0] in _KNOWN:
        return ()
    members = (f"array.{name}" for name in _MEMBERS.split() if not hasattr(value, name))
    return (*_absent(value.__array_namespace__()), *members)


def _absent(xp: Any) -> list[str]:
    def find(owner: Any, name: str) -> Any:
        return getattr(owner, name, None)

    return [n for n in _FUNCTIONS.split() if functools.reduce(find, n.split("."), xp) is None]


def converted(value: Any) -> Any:
    """Return such an array as a NumPy one, masked if it has a mask, and anything else as it is."""
    if not lacking(value):
        return value
    if hasattr(value, "mask") and hasattr(value, "data"):
        return np.ma.masked_array(np.asarray(value.data), np.asarray(value.mask))
    for method in ("unwrap_numpy", "todense"):  # these libraries refuse to convert implicitly
        if hasattr(value, method):
            return np.asanyarray(getattr(value, method)())
    return np.asarray(value) if hasattr(value, "__array__") else np.from_dlpack(value)
