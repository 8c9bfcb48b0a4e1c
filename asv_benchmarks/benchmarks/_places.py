"""The backends and devices that benchmarks run on. As a script, prints those that are present."""

import importlib
import os

from funmix_backends import BackendUnavailableError, get_backend

PLACES = ["numpy-cpu", "torch-cpu", "jax-cpu", "torch-cuda", "jax-cuda", "cupy-cuda"]
TORCH_PLACES = ["torch-cpu", "torch-cuda"]
DTYPES = ["float32", "float64"]


class Absent(NotImplementedError):
    """Makes asv skip a benchmark."""


def require(module):
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise Absent(f"{module} is not installed") from error


def open_place(place, dtype="float32"):
    """Return the backend of a place such as "torch-cuda", set up to hold arrays of `dtype`."""
    name, device = place.split("-")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        backend = get_backend(name, device)
    except BackendUnavailableError as error:
        raise Absent(str(error)) from error
    if name == "jax":
        config = require("jax").config
        config.update("jax_enable_x64", dtype == "float64")
        config.update("jax_enable_compilation_cache", False)  # it would hide the compile time
    return backend


def present(place):
    try:
        open_place(place)
    except Absent:
        return False
    return True


if __name__ == "__main__":
    import sys

    print(*filter(present, sys.argv[1:]))
