"""Small helpers that keep to the dtype and the device of a given array."""

from typing import Any

from funmix_core._base._typing import Array, Namespace


def device(x: Array) -> Any:
    """Return the device of `x`, or None while a compiler traces it."""
    return getattr(x, "device", None)


def full(xp: Namespace, value: float, like: Array, shape: tuple[int, ...] = ()) -> Array:
    """Return a constant, filled in on the device and not copied to it."""
    return xp.full(shape, value, dtype=like.dtype, device=device(like))


def cast(xp: Namespace, x: Array, dtype: Any) -> Array:
    """Return `x` in a dtype, without the copy that `astype` makes by default."""
    return xp.astype(x, dtype, copy=False)


def eye(xp: Namespace, size: int, like: Array) -> Array:
    """Return the (size, size) identity."""
    # `xp.eye` fills a diagonal in place, which PyTorch's compiler can schedule after its first use.
    positions = xp.arange(size, device=device(like))
    return xp.astype(positions[:, None] == positions, like.dtype)


def one_hot(xp: Namespace, index: Array, size: int, like: Array) -> Array:
    """Return rows of the identity, (..., size), for indices (...)."""
    positions = xp.arange(size, dtype=index.dtype, device=device(like))
    return xp.astype(index[..., None] == positions, like.dtype)


def transposed(xp: Namespace, X: Array) -> Array:
    """Return Xᵀ laid out in rows, on which elementwise work is fast; flattening forces the copy."""
    return xp.reshape(xp.reshape(X.T, (-1,)), X.shape[::-1])


def moved_axis(xp: Namespace, x: Array, source: int, destination: int) -> Array:
    """Return ``xp.moveaxis(x, source, destination)``, for which ``torch.vmap`` has no rule."""
    axes = list(range(x.ndim))
    axes.insert(destination % x.ndim, axes.pop(source))
    return x if axes == sorted(axes) else xp.permute_dims(x, tuple(axes))


def inner(xp: Namespace, X: Array, Y: Array) -> Array:
    """Return the sum of the elementwise product, in one operation."""
    return xp.reshape(X, (-1,)) @ xp.reshape(Y, (-1,))


def epsilon(xp: Namespace, like: Array) -> float:
    """Return the dtype's machine epsilon."""
    return float(xp.finfo(like.dtype).eps)


TINY = 1e-30
"""Keeps a quotient of two zeros at zero, in float32 as well."""
