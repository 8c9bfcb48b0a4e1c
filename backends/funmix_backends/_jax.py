"""The backend for JAX."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self, TypeVar

import numpy as np

from funmix_backends import _jax_cpu, _jax_mesh
from funmix_backends._base import GPU_BLOCK_BYTES, Backend

T = TypeVar("T")

_MAX_JITTED_FUNCTIONS = 128
"""How many compiled functions are cached. It is the default size of `functools.lru_cache`."""


class JaxBackend(Backend):
    """JAX, with every function compiled and every loop on the device.

    The device is None for a traced array, whose device the enclosing transformation decides. For an
    array that is sharded over several devices, it is the first of them.
    """

    name = "jax"
    module = "jax.numpy"
    _extra = "jax"

    @classmethod
    def devices(cls) -> dict[str, Any]:
        cls.load()
        import jax

        groups = [jax.local_devices()]
        with suppress(RuntimeError):  # JAX_PLATFORMS may leave out the CPU
            groups.append(jax.local_devices(backend="cpu"))
        by_label = {
            f"{device.platform.replace('gpu', 'cuda')}:{index}": device
            for group in groups
            for index, device in enumerate(group)
        }
        current = jax.config.jax_default_device
        return dict(sorted(by_label.items(), key=lambda item: item[1] != current))

    @classmethod
    def of(cls, array: Any) -> Self | None:
        jax = sys.modules.get("jax")
        if jax and isinstance(array, jax.core.Tracer):
            return cls(cls.load(), None)
        if jax and isinstance(array, jax.Array):
            return cls(cls.load(), min(array.devices(), key=lambda device: device.id))
        return None

    @property
    def _is_cpu(self) -> bool:
        return self.device is not None and self.device.platform == "cpu"

    @property
    def block_bytes(self) -> int:
        return super().block_bytes if self._is_cpu else GPU_BLOCK_BYTES

    @property
    def skips_finished(self) -> bool:
        return self._is_cpu

    @property
    def compiles_each_shape(self) -> bool:
        return True

    @property
    def largest_unrolled(self) -> int:
        return 0 if self._is_cpu else super().largest_unrolled  # the CPU has its own `solve_among`

    @property
    def spare_bytes(self) -> int:
        stats = (self.device is not None and self.device.memory_stats()) or {}
        return int(stats.get("bytes_limit", 0) - stats.get("bytes_in_use", 0))

    @property
    def tile_bytes(self) -> int:
        # Arrays are not sliced, since each slice would be a copy, and more code to compile.
        return sys.maxsize

    @property
    def has_float64(self) -> bool:
        import jax

        return bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)

    def can_compute(self, dtype: str) -> bool:
        return True  # `scope` enables float64 for its duration

    def from_numpy(self, array: np.ndarray) -> Any:
        return self.to_device(array)

    def to_numpy(self, array: Any) -> np.ndarray:
        host = np.asarray(array)
        # NumPy has no bfloat16, and sees JAX's as a dtype of the kind "void".
        return host.astype(np.float32) if host.dtype.kind == "V" else host

    def to_device(self, array: Any) -> Any:
        import jax

        if self.device is None or self.is_traced(array):
            return self.xp.asarray(array)
        return jax.device_put(self._gather(array), self.device)

    def wait(self, array: Any) -> None:
        array.block_until_ready()

    @contextmanager
    def scope(self, dtype: str) -> Iterator[None]:
        import jax

        with ExitStack() as stack:
            stack.enter_context(jax.default_matmul_precision("highest"))
            stack.enter_context(jax.numpy_rank_promotion("allow"))
            if dtype == "float64":
                stack.enter_context(jax.enable_x64(True))
            if self.device is not None:
                stack.enter_context(_jax_mesh.without_mesh())
                stack.enter_context(jax.default_device(self.device))
            yield

    def run(self, function: Callable[..., T], *arrays: Any, **settings: Any) -> T:
        return self._run(function, arrays, settings, sharded=False)

    def _run_sharded(self, function: Callable[..., T], *arrays: Any, **settings: Any) -> T:
        return self._run(function, arrays, settings, sharded=True)

    def _run(
        self, function: Callable[..., T], arrays: Any, settings: dict[str, Any], sharded: bool
    ) -> T:
        import jax

        # JAX accepts compiler options only for the outermost `jit`, so a call that is nested in
        # another trace must not pass those for the CPU.
        nested = self.device is None or any(map(self.is_traced, jax.tree.leaves(arrays)))
        if nested or _under_trace():
            return _jitted(function, tuple(settings), False, sharded)(self, *arrays, **settings)
        # A function of float32 arrays may keep a small part of its work in float64, as it does on
        # the other backends.
        with jax.enable_x64(self.has_float64 or self.device.platform in ("cpu", "gpu")):
            jitted = _jitted(function, tuple(settings), self._is_cpu, sharded)
            return jitted(self, *arrays, **settings)

    def solve_among(self, matrix: Any, right: Any, free: Any) -> Any:
        if self._is_cpu and len(free) > 1:
            return _jax_cpu.gauss_jordan(matrix, right, free)
        return super().solve_among(matrix, right, free)

    def repeat_where(
        self, count: int, body: Callable[..., Any], state: Any, *constants: Any, most: int
    ) -> Any:
        if self._is_cpu:
            return _jax_cpu.repeat_on_pending(count, body, state, constants)
        return super().repeat_where(count, body, state, *constants, most=most)

    def repeat(self, count: Any, body: Callable[[T], T], state: T) -> T:
        import jax

        if count == 1:  # a loop of one iteration would only take longer to compile
            return body(state)
        return jax.lax.fori_loop(0, count, lambda _, carried: body(carried), state)

    def loop(self, more: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        import jax

        return jax.lax.while_loop(more, body, state)

    def is_traced(self, array: Any) -> bool:
        import jax

        return isinstance(array, jax.core.Tracer)

    def tracks_gradient(self, array: Any) -> bool:
        return self.is_traced(array)

    def detach(self, array: Any) -> Any:
        import jax

        return jax.lax.stop_gradient(array) if self.is_traced(array) else array

    def _as_constant(self, array: Any, message: str) -> Any:
        import jax

        # Inside `jit` it is not yet known whether the trace will be differentiated.
        def refuse(primals: Any, tangents: Any) -> Any:
            raise TypeError(message)

        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(refuse)
        return identity(array)

    def _for_trace(self, array: Any) -> Backend | None:
        if not (self.is_traced(array) or _under_trace()):
            with _jax_mesh.without_mesh() as can_work_on_one_device:
                if can_work_on_one_device:
                    return None
        return type(self)(self.xp, None)

    def _gather(self, array: Any) -> Any:
        is_sharded = not self.is_traced(array) and _jax_mesh.is_on_mesh(array)
        return self.to_numpy(array) if is_sharded else array

    def _sharder(self, like: Any) -> Callable[[Any, Sequence[int | None]], Any]:
        import jax

        sharding = None if self.device is None else _jax_mesh.sharding_of(like)
        if sharding is None:
            return super()._sharder(like)
        return lambda array, axes: jax.device_put(array, _jax_mesh.along(sharding, axes))


def _under_trace() -> bool:
    """Tell whether even a function of concrete arrays would be traced, as inside ``jit``."""
    import jax

    return isinstance(jax.lax.iota("int32", 1), jax.core.Tracer)


@functools.lru_cache(maxsize=_MAX_JITTED_FUNCTIONS)
def _jitted(
    function: Callable[..., Any], settings: tuple[str, ...], on_cpu: bool, sharded: bool
) -> Callable[..., Any]:
    """Return `function` under ``jit``, with its backend and the keywords in `settings` static.

    On a mesh with explicit axes, its results are replicated unless they are to be `sharded`.
    """
    import jax

    def on_any_mesh(backend: Backend, *arrays: Any, **keywords: Any) -> Any:
        bound = functools.partial(function, backend, **keywords)
        shared_axes = arrays[0].ndim - 1 if sharded else 0
        return _jax_mesh.call_on_automatic_axes(bound, arrays, shared_axes)

    on_any_mesh.__name__ = getattr(function, "__name__", "function")  # profiles show this name
    options = _cpu_options() if on_cpu else None
    return jax.jit(
        on_any_mesh, static_argnums=0, static_argnames=settings, compiler_options=options
    )


@functools.cache
def _cpu_options() -> dict[str, Any] | None:
    """Return the options that shorten the compilation of many small kernels, if XLA knows them.

    The first about halves its time, and the second saves a sixth more. Neither was seen to slow
    the compiled code.
    """
    import jax

    options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options
