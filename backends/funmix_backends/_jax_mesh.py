"""JAX's device meshes: leaving one for eager work, and tracing under one with explicit axes.

Eager work is done on one device, as if there were no mesh, and its results are then sharded. A
traced function runs on the mesh. If the mesh has *explicit* axes, the sharding is a part of each
array's type, and JAX refuses every operation for which that of the result is ambiguous. So the
function is traced with those axes made *automatic*, which leaves the choice to the compiler.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any


@contextmanager
def without_mesh() -> Iterator[bool]:
    """Leave the mesh that ``jax.set_mesh`` has set, if possible, and yield whether none is left.

    It is not possible inside ``vmap`` or ``shard_map``.
    """
    import jax

    with ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            with suppress(ValueError), ExitStack() as attempt:
                attempt.enter_context(jax.core.eval_context())  # this leaves `grad` and its kin
                attempt.enter_context(jax.set_mesh(None))
                stack.push(attempt.pop_all())
        yield jax.sharding.get_abstract_mesh().empty


def is_on_mesh(array: Any) -> bool:
    """Tell whether a concrete array, which may be NumPy's, is laid out over a mesh."""
    import jax

    return isinstance(getattr(array, "sharding", None), jax.NamedSharding)


def sharding_of(array: Any) -> Any:
    """Return the sharding over a mesh that results for a concrete array should follow, or None."""
    import jax

    if is_on_mesh(array):
        return array.sharding
    if array.committed or jax.sharding.get_abstract_mesh().empty:
        return None
    with jax.core.eval_context():
        mesh = jax.sharding.get_mesh()
    return None if mesh.empty else jax.NamedSharding(mesh, jax.P())


def along(sharding: Any, axes: Sequence[int | None]) -> Any:
    """Return the sharding whose i-th axis is divided as ``axes[i]`` is in another, if at all."""
    import jax

    divided = dict(enumerate(sharding.spec))
    spec = (None if axis is None else divided.get(axis) for axis in axes)
    return jax.NamedSharding(sharding.mesh, jax.P(*spec))


def call_on_automatic_axes(
    function: Callable[..., Any], arrays: tuple[Any, ...], shared_axes: int
) -> Any:
    """Return ``function(*arrays)`` for traced arrays, whatever the types of their mesh's axes.

    The first `shared_axes` axes of every result are sharded as those of the first array are, and
    its other axes are replicated.
    """
    import jax

    shardings = [jax.typeof(x).sharding for x in jax.tree.leaves(arrays)]
    meshes = (jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in shardings))
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None or not mesh.explicit_axes:
        return function(*arrays)
    sharding = jax.NamedSharding(mesh, jax.P(*tuple(shardings[0].spec)[:shared_axes]))
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=sharding)(*arrays)
