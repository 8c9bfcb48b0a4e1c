"""Peak memory over a block of code, beyond what was held before it.

Each context yields a function that gives the bytes so far, or NaN where it cannot be measured.
"""

import ctypes
import gc
import math
import re
from contextlib import contextmanager, nullcontext
from pathlib import Path


def _resident(field):
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s*(\d+) kB", status)[1])


@contextmanager
def host_peak():
    """Follow the resident set, whose high-water mark only Linux can reset."""
    gc.collect()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # else freed pages would be reused unseen
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        before = None
    else:
        before = _resident("VmRSS")
    yield lambda: math.nan if before is None else max(_resident("VmHWM") - before, 0)


def device_peak(place, backend):
    peak = {"torch-cuda": _torch_peak, "jax-cuda": _jax_peak, "cupy-cuda": _cupy_peak}.get(place)
    return peak(backend.device) if peak else nullcontext(lambda: math.nan)


@contextmanager
def _torch_peak(device):
    import torch

    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    yield lambda: torch.cuda.max_memory_allocated(device) - before


@contextmanager
def _jax_peak(device):
    """JAX cannot reset its peak, so this is an upper bound that includes the warm-up."""

    def read(name):
        return (device.memory_stats() or {}).get(name, math.nan)

    before = read("bytes_in_use")
    yield lambda: read("peak_bytes_in_use") - before


@contextmanager
def _cupy_peak(device):
    import cupy

    class Ledger(cupy.cuda.MemoryHook):
        name = "funmix-benchmark"
        held = peak = 0

        def malloc_postprocess(self, *, mem_size, **_):
            self.held += mem_size
            self.peak = max(self.peak, self.held)

        def free_postprocess(self, *, mem_size, **_):
            self.held -= mem_size

    ledger = Ledger()
    with ledger:
        yield lambda: ledger.peak
