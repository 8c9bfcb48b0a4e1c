"""The (backend, device, dtype) cases that the `place` fixture runs through."""

import importlib
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Place:
    """Makes and reads arrays with each library's own calls, not with the code under test."""

    backend: str
    device: str
    dtype: str

    def __str__(self):
        return f"{self.backend}-{self.device}-{self.dtype}"

    @property
    def eps(self):
        return float(np.finfo(self.dtype).eps)

    def by_dtype(self, float32, float64):
        return float32 if self.dtype == "float32" else float64

    def missing(self):
        """Return why this case cannot run here, or None."""
        try:
            self.native_device()
        except (ImportError, RuntimeError) as error:
            return f"{self.backend} on {self.device} is not available: {error}"
        return None

    def native_device(self):
        library = importlib.import_module(self.backend)
        if self.backend == "torch":
            if self.device == "cuda" and not library.cuda.is_available():
                raise RuntimeError("no CUDA device")
            return library.device("cpu" if self.device == "cpu" else "cuda:0")
        if self.backend == "jax":
            return library.devices(self.device)[-1]  # on the CPU, not the default one
        if self.backend == "cupy":
            return library.cuda.Device(library.cuda.runtime.getDeviceCount() - 1)
        return "cpu" if self.backend == "numpy" else library.Device(self.device)

    def mode(self):
        if self.backend == "jax":
            return importlib.import_module("jax").enable_x64(self.dtype == "float64")
        return nullcontext()

    def asarray(self, values):
        values = np.asarray(values)
        values = values.astype(self.dtype if values.dtype.kind == "f" else values.dtype)
        library, device = importlib.import_module(self.backend), self.native_device()
        if self.backend == "jax":
            return library.device_put(values, device)
        if self.backend == "cupy":
            with device:
                return library.asarray(values)
        return library.asarray(values, device=device)

    def numpy(self, array):
        """Read an array back, after checking its type, device and (if floating) dtype."""
        like = self.asarray([0.0])
        assert type(array) is type(like) or isinstance(array, np.generic)
        assert array.device == like.device
        if self.backend == "array_api_strict":
            host = np.from_dlpack(array.to_device(type(array.device)("CPU_DEVICE")))
        elif self.backend == "torch":
            host = array.numpy(force=True)
        else:
            host = array.get() if self.backend == "cupy" else np.asarray(array)
        assert host.dtype.kind != "f" or host.dtype == self.dtype
        return host


_DEVICES = [
    ("numpy", "cpu"),
    ("torch", "cpu"),
    ("torch", "cuda"),
    ("jax", "cpu"),
    ("jax", "cuda"),
    ("cupy", "cuda"),
]
PLACES = [
    *(Place(*pair, dtype) for pair in _DEVICES for dtype in ("float32", "float64")),
    Place("array_api_strict", "no_float64", "float32"),
    Place("array_api_strict", "device1", "float64"),
]
