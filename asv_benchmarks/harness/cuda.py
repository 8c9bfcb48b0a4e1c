"""Which builds of the backends this machine's NVIDIA driver and GPUs can run."""

import re
import subprocess

# The ordinary wheels of PyTorch are built for CUDA 12 up to 2.10, and for CUDA 13 from 2.11.
# PyTorch comes first because it pins NVIDIA's libraries exactly, where the others give ranges.
PACKAGES = {
    12: {"torch": "torch>=2.9,<2.11", "jax": "jax[cuda12]>=0.8", "cupy": "cupy-cuda12x[ctk]>=14"},
    13: {"torch": "torch>=2.11,<2.15", "jax": "jax[cuda13]>=0.8", "cupy": "cupy-cuda13x[ctk]>=14"},
}
OLDEST_FOR_13 = 7.5  # compute capability


class NoGpuError(Exception):
    """There is no GPU that the backends can use."""


def _ask(*arguments):
    try:
        done = subprocess.run(["nvidia-smi", *arguments], capture_output=True, text=True)
    except OSError:
        raise NoGpuError("nvidia-smi is not on the PATH") from None
    if done.returncode:
        raise NoGpuError(f"nvidia-smi failed: {' '.join((done.stdout + done.stderr).split())}")
    return done.stdout


def version():
    """Return the key of `PACKAGES` for this machine. A driver runs older builds too."""
    found = re.search(r"CUDA (?:UMD )?Version\s*:\s*((\d+)\.\d+)", _ask())
    if not found:
        raise NoGpuError("nvidia-smi names no CUDA version")
    if int(found[2]) < min(PACKAGES):
        raise NoGpuError(f"the driver is for CUDA {found[1]}; the backends need {min(PACKAGES)}")
    listed = _ask("--query-gpu=compute_cap", "--format=csv,noheader")
    if not listed.strip():
        raise NoGpuError("nvidia-smi lists no GPU")
    if any(float(capability) < OLDEST_FOR_13 for capability in re.findall(r"\d+\.\d+", listed)):
        return 12
    return min(int(found[2]), max(PACKAGES))
