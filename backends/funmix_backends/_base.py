"""The backend interface, with defaults that suit any eager array-API library."""

from __future__ import annotations

import importlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import array_api_compat
import numpy as np

from funmix_backends._extras import how_to_install

T = TypeVar("T")

# The sizes in this package are round values, with no derivation. None was measured on a GPU.

_CPU_BLOCK_BYTES = 2**23
"""The default `Backend.block_bytes`, 8 MiB."""

GPU_BLOCK_BYTES = 2**29
"""`Backend.block_bytes` on a GPU, 512 MiB. Each operation there has a fixed cost for its launch, so
blocks should be few and large."""

_LARGEST_UNROLLED = 8
"""The default `Backend.largest_unrolled`. It is low because an unrolled solve takes many calls."""

LARGEST_UNROLLED_WITH_SLOW_SOLVE = 64
"""`Backend.largest_unrolled` where the library solves a batch of systems one matrix at a time."""


class BackendUnavailableError(ImportError, ValueError):
    """The backend or device that was asked for cannot be used on this machine."""


@dataclass(frozen=True)
class Backend:
    """An array library on one device.

    This class serves any library that follows the array API standard. A subclass sets `name` and
    `module`, and overrides what its library does differently.

    Parameters
    ----------
    xp : module
        The array API namespace.
    device : object
        The library's own device object.
    compiled : bool
        Whether the caller asked for an optional compiler; see `compile_step`.
    """

    xp: Any
    device: Any
    compiled: bool = False

    name: ClassVar[str] = "array-api"
    module: ClassVar[str] = ""
    """The library's import name."""
    install: ClassVar[str] = ""
    """The command that installs the library."""
    _extra: ClassVar[str] = ""
    """For a built-in backend, the extra of funmix-core that installs the library."""

    def __repr__(self) -> str:
        compiled = ", compiled=True" if self.compiled else ""
        return f"{type(self).__name__}({self.xp.__name__}, device={self.device}{compiled})"

    # Finding a device

    @classmethod
    def load(cls) -> Any:
        """Import the library and return its array API namespace."""
        try:
            return importlib.import_module(cls.module)
        except ImportError as error:
            remedy = f"install it with: {cls.install or f'pip install {cls.module}'}"
            remedy = how_to_install(cls._extra, cls.module) if cls._extra else remedy
            raise BackendUnavailableError(
                f"backend {cls.name!r} cannot be imported ({error}); {remedy}"
            ) from error

    @classmethod
    def devices(cls) -> dict[str, Any]:
        """Return the usable devices by label, such as "cpu" or "cuda:0".

        The default device comes first. Among those of one kind, the current one comes first.
        """
        return _standard_devices(cls.load())

    @classmethod
    def open(cls, device: Any = None) -> Self:
        """Return this backend on a device, given as a label or as the library's own object."""
        return cls(cls.load(), cls._select_device(cls.name, cls.devices(), device))

    @classmethod
    def of(cls, array: Any) -> Self | None:
        """Return the backend that holds `array`, or None if it is another library's."""
        if type(array).__module__.partition(".")[0] != cls.module:
            return None
        return cls(cls.load(), array_api_compat.device(array))

    def on(self, device: Any) -> Self:
        """Return the same library on another device."""
        if self.module:
            return self.open(device)
        return type(self)(
            self.xp, self._select_device(self.xp.__name__, _standard_devices(self.xp), device)
        )

    @classmethod
    def _select_device(cls, name: str, devices: dict[str, Any], wanted: Any) -> Any:
        """Return the `wanted` one of the devices of library `name`, or the first for None."""
        if wanted is None:
            return next(iter(devices.values()))
        if not isinstance(wanted, str) and wanted in devices.values():
            return wanted
        label = str(wanted)
        if not any(known.startswith("gpu") for known in devices):
            label = re.sub("^gpu", "cuda", label)
        # A label without a number, such as "cuda", means the first device of that kind, which is
        # the current one.
        same_kind = (known for known in devices if known.partition(":")[0] == label)
        for candidate in (label, *same_kind, label.removesuffix(":0")):
            if candidate in devices:
                return devices[candidate]
        raise BackendUnavailableError(
            f"backend {name!r} has no device {wanted!r}; available: {', '.join(devices)}"
            + cls._device_advice(label)
        )

    @classmethod
    def _device_advice(cls, label: str) -> str:
        """Return the end of the error for a device that the library does not have."""
        return "; a GPU needs a driver and the library's CUDA build" if "cuda" in label else ""

    @property
    def block_bytes(self) -> int:
        """The size in bytes of the largest array in the work on one block of a large input."""
        return _CPU_BLOCK_BYTES

    @property
    def tile_bytes(self) -> int:
        """The size in bytes of the slices in which one step of a solver processes a large array."""
        return self.block_bytes

    @property
    def cache_bytes(self) -> int:
        """The size in bytes of slices that stay in the CPU's cache from one operation to the next.

        By default there is no limit, so arrays are not sliced for this purpose.
        """
        return sys.maxsize

    @property
    def spare_bytes(self) -> int:
        """The device's free memory in bytes, or zero if it has none apart from the host's."""
        return 0

    @property
    def threads(self) -> int:
        """The most threads that `parallel` would use if it were called here."""
        return 1

    @property
    def prefers_few_calls(self) -> bool:
        """Whether each call, or its compilation for a new shape, has a high fixed cost.

        If so, callers do some needless arithmetic, such as on padding, to keep to few calls and
        few shapes.
        """
        return True

    @property
    def skips_finished(self) -> bool:
        """Whether `repeat_where` spends no time on finished columns, whatever its `count`."""
        return not self.prefers_few_calls

    @property
    def compiles_each_shape(self) -> bool:
        """Whether a solver's step is compiled for each shape, which costs more than padding."""
        return False

    @property
    def largest_unrolled(self) -> int:
        """The largest order of linear system for which unrolled elimination beats `solve`.

        Unrolled elimination solves a whole batch of small systems by elementwise operations.
        """
        return _LARGEST_UNROLLED

    @property
    def has_float64(self) -> bool:
        """Whether arrays on this device can be float64 outside `scope`."""
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def is_out_of_memory(self, error: Exception) -> bool:
        """Tell whether an error says that the device's memory is used up."""
        return isinstance(error, MemoryError) or "out of memory" in str(error).lower()

    def can_compute(self, dtype: str) -> bool:
        """Tell whether work inside `scope` can be done in "float32" or "float64"."""
        return dtype == "float32" or self.has_float64

    # Moving arrays

    def from_numpy(self, array: np.ndarray) -> Any:
        """Put a NumPy array of native byte order on the device."""
        return self.xp.asarray(array, device=self.device)

    def to_numpy(self, array: Any) -> np.ndarray:
        """Read an array of this library back to the host."""
        default = self.xp.__array_namespace_info__().default_device()
        return np.from_dlpack(array_api_compat.to_device(array, default), device="cpu")

    def to_device(self, array: Any) -> Any:
        """Put an array of this library on the device."""
        return array_api_compat.to_device(array, self.device)

    def wait(self, array: Any) -> None:
        """Synchronise with the device: return once `array` has been computed."""

    # Operations whose standard form is slow on some devices

    def solve(self, matrix: Any, right: Any) -> Any:
        """Return ``xp.linalg.solve(matrix, right)``, without waiting to learn if it succeeded."""
        return self.xp.linalg.solve(matrix, right)

    def solve_among(self, matrix: Any, right: Any, free: Any) -> Any:
        """Solve systems (b, s, s) for the unknowns marked `free` (b, s, 1); the others are zero.

        The leading blocks of each system's free part must be regular, as they are if it is positive
        definite. So an override may eliminate without exchanging rows.
        """
        xp = self.xp
        indices = xp.arange(free.shape[1], device=getattr(free, "device", None))
        identity = xp.astype(indices[:, None] == indices, matrix.dtype)
        # The rows and columns of the other unknowns become those of the identity, so that the
        # shape of the system does not depend on the mask.
        system = xp.where(free & free.mT, matrix, identity)
        return self.solve(system, xp.where(free, right, xp.zeros_like(right)))

    def dot_rows(self, first: Any, second: Any) -> Any:
        """Return ``xp.vecdot(first, second)``, without a matrix product for each row."""
        return self.xp.sum(first * second, axis=-1)

    # Running functions

    def scope(self, dtype: str) -> AbstractContextManager[Any]:
        """Return a context in which this thread computes on the device at full precision."""
        # Callers compute both branches of a `where`, so an entry that is then discarded may divide
        # by zero. Only NumPy, and libraries built on it, would warn of that.
        return np.errstate(all="ignore")

    def turn(self) -> AbstractContextManager[Any]:
        """Return a lock for a device that is not thread-safe, and otherwise a null context.

        While holding it, do not wait for other threads that use the same device.
        """
        return nullcontext()

    def run(self, function: Callable[..., T], *arrays: Any, **settings: Any) -> T:
        """Call ``function(self, *arrays, **settings)``, compiled if the library always compiles.

        `arrays` are arrays, numbers, or tuples of them; `settings` must be hashable.
        """
        return function(self, *arrays, **settings)

    def parallel(
        self, function: Callable[[Any], T], items: Iterable[Any]
    ) -> AbstractContextManager[Iterator[T]]:
        """Return a context that gives ``map(function, items)``, on several threads if that helps.

        By default it uses one, since most libraries spread each operation over the cores.
        """
        return nullcontext(map(function, items))

    def compile_step(self, step: Callable[..., T]) -> Callable[..., T]:
        """Return `step` as compiled by the library's optional compiler, if `compiled` is set."""
        return step

    def repeat(self, count: Any, body: Callable[[T], T], state: T) -> T:
        """Apply `body` to `state` `count` times."""
        for _ in range(count):
            state = body(state)
        return state

    def loop(self, more: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        """Apply `body` to `state` while the 0-d array ``more(state)`` is true."""
        while more(state):
            state = body(state)
        return state

    def repeat_where(
        self, count: int, body: Callable[..., Any], state: Any, *constants: Any, most: int
    ) -> Any:
        """Apply ``body(state, *constants)`` `count` times to the columns that are pending.

        `state` is a NamedTuple of arrays (..., n), among them the mask `pending` (n,), and the
        `constants` are (..., n) too. `body` must treat each column independently of the others.
        It may be given a column that is no longer pending, and must not make that one worse.

        This default works on a fixed number of columns, `most`, taking the pending ones first, so
        that no value is read and no shape depends on one. Any further pending columns are left as
        they are. A backend on which reading values and changing shapes are cheap may instead give
        `body` exactly the columns that are still pending.
        """
        xp = self.xp
        pending = state.pending
        n = pending.shape[0]
        if most >= n:
            return self.repeat(count, lambda state: body(state, *constants), state)
        selected = xp.argsort(xp.astype(~pending, xp.int8), stable=True)[:most]
        part = state._make([xp.take(x, selected, axis=-1) for x in state])
        part_constants = [xp.take(x, selected, axis=-1) for x in constants]
        part = self.repeat(count, lambda part: body(part, *part_constants), part)
        # Not every library can assign to columns. So the part is appended to the state, and each
        # column is gathered from its old place or its new one. The sort was stable, so the j-th
        # pending column is column j of the part.
        rank = xp.cumulative_sum(xp.astype(pending, selected.dtype), dtype=selected.dtype) - 1
        unchanged = xp.arange(n, dtype=selected.dtype, device=getattr(pending, "device", None))
        source = xp.where(pending & (rank < most), rank + n, unchanged)
        pairs = zip(state, part, strict=True)
        return state._make([xp.take(xp.concat(pair, axis=-1), source, axis=-1) for pair in pairs])

    # Tracing and gradients

    def is_traced(self, array: Any) -> bool:
        """Tell whether `array` is a placeholder whose values cannot be read."""
        return False

    def tracks_gradient(self, array: Any) -> bool:
        """Tell whether a derivative with respect to `array` may be asked for."""
        return False

    def detach(self, array: Any) -> Any:
        """Return `array` as a constant for automatic differentiation."""
        return array

    def _as_constant(self, array: Any, message: str) -> Any:
        """Return a traced array, or raise a TypeError if a transformation differentiates it.

        Such a transformation would take the derivative of a detached array for zero.
        """
        if self.tracks_gradient(array):
            raise TypeError(message)
        return array

    def _for_trace(self, array: Any) -> Backend | None:
        """Return the backend to work with if operations on `array` are traced, and else None.

        That can be so for an array that is itself concrete, such as a constant inside ``jit``.
        """
        return self if self.is_traced(array) else None

    def _run_rowwise(
        self, function: Callable[..., Any], rows: Any, constant: Any, width: int, **settings: Any
    ) -> Any:
        """Return ``function(self, rows, constant, **settings)`` inside a trace, with no derivative.

        The function maps each of the `rows` (n, p) to `width` values, independently of the others.
        It may use `loop`, and must be registered with `funmix_backends._registry.register`.
        """
        return function(self, self.detach(rows), self.detach(constant), **settings)

    # Arrays that are sharded over several devices

    def _gather(self, array: Any) -> Any:
        """Return a sharded array as a NumPy array, which can be sliced freely, and others as is."""
        return array

    def _sharder(self, like: Any) -> Callable[[Any, Sequence[int | None]], Any]:
        """Return a function ``shard(array, axes)`` that spreads results over the devices of `like`.

        The i-th axis of the array is divided as ``axes[i]`` of `like` is. Ask outside `scope`.
        """
        return lambda array, axes: array

    def _run_sharded(self, function: Callable[..., T], *arrays: Any, **settings: Any) -> T:
        """Do `run` for a function whose results have the first array's shape but for the last axis.

        They are sharded as that array is.
        """
        return self.run(function, *arrays, **settings)


def _standard_devices(xp: Any) -> dict[str, Any]:
    """Return the devices that the standard's inspection API lists, by label, the default first."""
    info = xp.__array_namespace_info__()
    devices = sorted(info.devices(), key=lambda device: device != info.default_device())
    return {_device_label(device): device for device in devices}


def _device_label(device: Any) -> str:
    """Return a short name for a library's device object."""
    # A SYCL device is named "backend:kind:number". Its label puts the kind first, so that "gpu"
    # or "cpu" selects it.
    if selector := getattr(device, "filter_string", None):
        return ":".join([*selector.split(":")[1:], selector.split(":")[0]])
    # Other devices print either as a name, or as something like Device('name').
    quoted = re.search(r"'(.+)'", str(device))
    return quoted[1] if quoted else str(device)
