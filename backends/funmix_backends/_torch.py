"""The backend for PyTorch."""

from __future__ import annotations

import functools
import json
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Self, TypeVar

import numpy as np

from funmix_backends._base import GPU_BLOCK_BYTES, LARGEST_UNROLLED_WITH_SLOW_SOLVE, Backend

T = TypeVar("T")

_CPU_BLOCK_BYTES = 2**24
"""16 MiB, twice the default block. It is a round value, with no derivation."""

_MAX_COMPILED_STEPS = 16
"""How many compiled step functions are cached: a round value, above the number of solvers."""

_MPS_LOCK = threading.RLock()
"""Two threads that use MPS at once crash the process (pytorch#197805)."""

_SETUP_LOCK = threading.Lock()
"""Held during the steps that are taken only once: `_load_linalg` and `_define_operators`."""


class TorchBackend(Backend):
    """PyTorch on the CPU, CUDA or MPS."""

    name = "torch"
    module = "torch"
    _extra = "torch"

    @classmethod
    def load(cls) -> Any:
        super().load()
        import array_api_compat.torch

        return array_api_compat.torch

    @classmethod
    def open(cls, device: Any = None) -> Self:
        backend = super().open(device)
        # This lets a process load an exported program before it has traced anything itself.
        _operators()
        return backend

    @classmethod
    def devices(cls) -> dict[str, Any]:
        cls.load()
        import torch

        current = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
        labels = ["cpu", *(f"cuda:{i}" for i in (*current, *range(torch.cuda.device_count())))]
        if torch.backends.mps.is_available():
            labels.append("mps:0")
        return {label: torch.device(label) for label in labels}

    @classmethod
    def of(cls, array: Any) -> Self | None:
        torch = sys.modules.get("torch")
        return cls(cls.load(), array.device) if torch and torch.is_tensor(array) else None

    @property
    def block_bytes(self) -> int:
        return _CPU_BLOCK_BYTES if self.device.type == "cpu" else GPU_BLOCK_BYTES

    @property
    def spare_bytes(self) -> int:
        import torch

        if self.device.type == "mps":
            # A full device must not report zero, which would mean that it uses the host's memory.
            return max(torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory(), 1)
        if self.device.type != "cuda":
            return 0
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return int(torch.cuda.mem_get_info(self.device)[0] + cached)

    @property
    def largest_unrolled(self) -> int:
        if self.device.type in ("cpu", "mps"):  # MPS, too, solves a batch one matrix at a time
            return LARGEST_UNROLLED_WITH_SLOW_SOLVE
        return super().largest_unrolled

    @property
    def compiles_each_shape(self) -> bool:
        return self.compiled

    @property
    def has_float64(self) -> bool:
        return bool(self.device.type != "mps")

    def from_numpy(self, array: np.ndarray) -> Any:
        import torch

        # A tensor cannot share memory that is read-only, or that has negative or unaligned strides.
        if not array.flags.writeable or any(s < 0 or s % array.itemsize for s in array.strides):
            array = array.copy()
        return torch.from_numpy(array).to(self.device)

    def to_numpy(self, array: Any) -> np.ndarray:
        if array.dtype.is_floating_point and array.dtype.itemsize < 4:
            array = array.float()  # NumPy has no bfloat16
        return array.numpy(force=True)

    def to_device(self, array: Any) -> Any:
        return array.to(self.device)

    def wait(self, array: Any) -> None:
        import torch

        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        elif self.device.type == "mps":
            torch.mps.synchronize()

    def solve(self, matrix: Any, right: Any) -> Any:
        import torch

        return torch.linalg.solve_ex(matrix, right).result

    def solve_among(self, matrix: Any, right: Any, free: Any) -> Any:
        import torch

        if self.compiled:  # the compiler can schedule the fill of `eye` after its first use
            return super().solve_among(matrix, right, free)
        identity = torch.eye(free.shape[1], dtype=matrix.dtype, device=matrix.device)
        return self.solve(torch.where(free & free.mT, matrix, identity), right * free)

    @contextmanager
    def scope(self, dtype: str) -> Iterator[None]:
        import torch

        if dtype == "float32" and self._has_reduced_matmul_precision():
            # This setting is shared by all threads, so changing it here would affect the caller's
            # other work. Only warn of it.
            warnings.warn(
                "PyTorch is set to multiply float32 matrices at reduced precision, which spoils "
                "the fit; call torch.set_float32_matmul_precision('highest') or use float64",
                stacklevel=2,
            )
        device_type = self.device.type
        if device_type == "cuda":
            with _SETUP_LOCK:
                _load_linalg(self.device)
        # An enclosing autocast region would run the matrix products in half precision.
        has_autocast = torch.amp.is_autocast_available(device_type)
        with torch.autocast(device_type, enabled=False) if has_autocast else nullcontext():
            yield

    def turn(self) -> AbstractContextManager[Any]:
        return _MPS_LOCK if self.device.type == "mps" else super().turn()

    def _has_reduced_matmul_precision(self) -> bool:
        """Tell whether products of float32 matrices are set to round to TF32 or bfloat16."""
        import torch

        if self.device.type == "cuda":
            return bool(torch.backends.cuda.matmul.fp32_precision == "tf32")
        return bool(torch.backends.mkldnn.matmul.fp32_precision == "bf16")

    def compile_step(self, step: Callable[..., T]) -> Callable[..., T]:
        return _compiled(step) if self.compiled else step

    def is_traced(self, array: Any) -> bool:
        import torch

        is_wrapped = torch._C._functorch.is_functorch_wrapped_tensor(array)  # by `torch.func`
        return bool(is_wrapped or array.is_meta or isinstance(array, torch._subclasses.FakeTensor))

    def tracks_gradient(self, array: Any) -> bool:
        import torch
        from torch.autograd import forward_ad

        backward = array.requires_grad and torch.is_grad_enabled()
        return bool(backward or forward_ad.unpack_dual(array).tangent is not None)

    def detach(self, array: Any) -> Any:
        return array.detach()

    def _for_trace(self, array: Any) -> Backend | None:
        import torch

        # Inside `torch.func.grad` and its kin, even an operation on a constant gives a wrapper.
        if torch._C._are_functorch_transforms_active():
            array = array.detach()
        modes = torch._C._TorchDispatchModeKey
        is_recorded = any(map(torch._C._get_dispatch_mode, (modes.FAKE, modes.PROXY)))
        if is_recorded or torch.jit.is_tracing() or self.is_traced(array):
            return _TracedTorchBackend(self.xp, self.device)
        return None


class _TracedTorchBackend(TorchBackend):
    """PyTorch inside ``torch.func``, ``torch.compile`` or ``torch.export``."""

    @property
    def largest_unrolled(self) -> int:
        # Unrolled elimination is chosen by the size of the batch, which may be symbolic here. It
        # would also be slow to compile.
        return 0

    def solve(self, matrix: Any, right: Any) -> Any:
        import torch

        # The forward derivative of `solve_ex` takes its LU factors for constants, so the
        # derivatives of that derivative are wrong. Those of the inverse are right.
        return torch.linalg.inv_ex(matrix).inverse @ right

    def solve_among(self, matrix: Any, right: Any, free: Any) -> Any:
        return Backend.solve_among(self, matrix, right, free)

    def _run_rowwise(
        self, function: Callable[..., Any], rows: Any, constant: Any, width: int, **settings: Any
    ) -> Any:
        arrays = rows.detach(), constant.detach()
        return _operators().rowwise(function.__name__, *arrays, width, json.dumps(settings))

    def detach(self, array: Any) -> Any:
        return _operators().constant(array.detach())


def _operators() -> Any:
    """Return the namespace of the operators in `_torch_operator`, defining them at first use."""
    import torch

    with _SETUP_LOCK:
        _define_operators()
    return torch.ops.funmix


@functools.cache
def _define_operators() -> None:
    from funmix_backends import _torch_operator

    _torch_operator.define(TorchBackend)


@functools.cache
def _load_linalg(device: Any) -> None:
    """Make CUDA's first `linalg` call, which two threads must not make at once (pytorch#90613)."""
    import torch

    torch.linalg.inv_ex(torch.ones((1, 1), device=device))


@functools.lru_cache(maxsize=_MAX_COMPILED_STEPS)
def _compiled(step: Callable[..., Any]) -> Callable[..., Any]:
    """Return a solver's step under ``torch.compile``. Its last argument must be the state."""
    import torch

    # In-place buffers are switched off because they gave wrong values: Inductor, the compiler, may
    # update a part of a concatenation in place, and then reuse the whole as if it were free.
    compiled = torch.compile(step, dynamic=False, options={"inplace_buffers": False})

    def with_contiguous_state(*arguments: Any) -> Any:
        # A state whose arrays had other strides than before would compile the step again.
        *fixed, state = arguments
        return compiled(*fixed, state._make(x.contiguous() for x in state))

    return with_contiguous_state
