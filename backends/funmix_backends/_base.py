"""The backend interface, with defaults that suit any eager array-API library."""

from __future__ import annotations

import importlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import array_api_compat
import numpy as np

from funmix_backends._extras import how_to_install

T = TypeVar("T")

GPU_BLOCK_BYTES = 2**29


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
        """Return the usable devices by label, the default one first, and then the current one."""
        return _standard_devices(cls.load())

    @classmethod
    def open(cls, device: Any = None) -> Self:
        """Return this backend on a device, given as a label or as the library's own object."""
        return cls(cls.load(), _choose(cls.name, cls.devices(), device))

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
        return type(self)(self.xp, _choose(self.xp.__name__, _standard_devices(self.xp), device))

    @property
    def block_bytes(self) -> int:
        """Size of the largest array in one block of work."""
        return 2**23

    @property
    def tile_bytes(self) -> int:
        """Size of the slices in which one step should walk through a large array."""
        return self.block_bytes

    @property
    def cache_bytes(self) -> int:
        """Size of the slices in which a few operations in a row are fastest."""
        return sys.maxsize

    @property
    def spare_bytes(self) -> int:
        """Free memory of the device that could hold an image; zero if that is the host's."""
        return 0

    @property
    def threads(self) -> int:
        """The most threads that `parallel` would use if it were called here."""
        return 1

    @property
    def prefers_few_calls(self) -> bool:
        """Whether a call, or its compilation for a new shape, costs more than some arithmetic."""
        return True

    @property
    def largest_unrolled(self) -> int:
        """Size up to which many small systems are solved faster elementwise than by `solve`."""
        return 8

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
        """Return once `array` has been computed."""

    # Operations whose standard form is slow on some devices

    def solve(self, matrix: Any, right: Any) -> Any:
        """Return ``xp.linalg.solve(matrix, right)``, without waiting to learn if it succeeded."""
        return self.xp.linalg.solve(matrix, right)

    def solve_among(self, matrix: Any, right: Any, free: Any) -> Any:
        """Solve systems (b, s, s) for the unknowns marked `free` (b, s, 1); the others are zero."""
        xp, positions = self.xp, self.xp.arange(free.shape[1], device=getattr(free, "device", None))
        identity = xp.astype(positions[:, None] == positions, matrix.dtype)
        system = xp.where(free & free.mT, matrix, identity)
        return self.solve(system, xp.where(free, right, xp.zeros_like(right)))

    def dot_rows(self, first: Any, second: Any) -> Any:
        """Return ``xp.vecdot(first, second)``, without a matrix product for each row."""
        return self.xp.sum(first * second, axis=-1)

    # Running functions

    def scope(self, dtype: str) -> AbstractContextManager[Any]:
        """Return a context in which this thread computes on the device at full precision."""
        # Masked-out lanes may divide by zero. Only NumPy, and libraries built on it, would warn.
        return np.errstate(all="ignore")

    def turn(self) -> AbstractContextManager[Any]:
        """Return a context that other threads wait for, on a device that bears only one at a time.

        Do not wait inside it for threads that use the same device.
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
        """Return a context with ``map(function, items)``, on several threads if the library gains.

        Most libraries spread each operation over the cores themselves.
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
        `constants` are (..., n) too. `body` must treat each column alone, and leave a finished one
        as good as it is. Here it gets the first `most` pending columns, so that no value is read
        and no shape depends on one. Where both are cheap, a backend may give it all the columns
        that are still pending, and no others.
        """
        xp, marked, n = self.xp, state.pending, state.pending.shape[0]
        if most >= n:
            return self.repeat(count, lambda state: body(state, *constants), state)
        order = xp.argsort(xp.astype(~marked, xp.int8), stable=True)[:most]
        part, fixed = ([xp.take(x, order, axis=-1) for x in xs] for xs in (state, constants))
        part = self.repeat(count, lambda part: body(part, *fixed), state._make(part))
        # Marked columns keep their order, so counting them gives each one's place in the part.
        rank = xp.cumulative_sum(xp.astype(marked, order.dtype), dtype=order.dtype) - 1
        stay = xp.arange(n, dtype=order.dtype, device=getattr(marked, "device", None))
        place = xp.where(marked & (rank < most), rank + n, stay)
        pairs = zip(state, part, strict=True)
        return state._make([xp.take(xp.concat(pair, axis=-1), place, axis=-1) for pair in pairs])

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


def _standard_devices(xp: Any) -> dict[str, Any]:
    info = xp.__array_namespace_info__()
    devices = sorted(info.devices(), key=lambda device: device != info.default_device())
    return {_label(device): device for device in devices}


def _label(device: Any) -> str:
    if selector := getattr(device, "filter_string", None):  # SYCL's "backend:kind:number"
        return ":".join([*selector.split(":")[1:], selector.split(":")[0]])
    quoted = re.search(r"'(.+)'", str(device))
    return quoted[1] if quoted else str(device)


def _choose(name: str, devices: dict[str, Any], wanted: Any) -> Any:
    if wanted is None:
        return next(iter(devices.values()))
    if not isinstance(wanted, str) and wanted in devices.values():
        return wanted
    label = str(wanted)
    if not any(known.startswith("gpu") for known in devices):
        label = re.sub("^gpu", "cuda", label)
    # A kind of device, such as "cuda", means the first of that kind: the current one.
    same_kind = (known for known in devices if known.partition(":")[0] == label)
    for spelling in (label, *same_kind, label.removesuffix(":0")):
        if spelling in devices:
            return devices[spelling]
    hint = "; a GPU needs a driver and the library's CUDA build" if "cuda" in label else ""
    raise BackendUnavailableError(
        f"backend {name!r} has no device {wanted!r}; available: {', '.join(devices)}{hint}"
    )
