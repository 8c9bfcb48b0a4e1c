"""Hyperspectral unmixing with a spectral library, on NumPy, PyTorch, JAX and CuPy."""

from funmix_backends import BackendUnavailableError
from funmix_core import baselines, datasets, library, metrics
from funmix_core._counting import estimate_n_endmembers, sweep_n_endmembers
from funmix_core._fcls import fcls
from funmix_core._identify import Candidate, Identification, identify
from funmix_core._methods import fasun, misisun, suns
from funmix_core._result import Unmixing
from funmix_core._stepper import Stepper
from funmix_core._storage import load, save
from funmix_core._warnings import ConvergenceWarning, DataWarning
from funmix_core.solvers.accelerated import Accelerated
from funmix_core.solvers.driver import Check
from funmix_core.solvers.paper import PaperADMM

__version__ = "0.1.0"

__all__ = [
    "Accelerated",
    "BackendUnavailableError",
    "Candidate",
    "Check",
    "ConvergenceWarning",
    "DataWarning",
    "Identification",
    "PaperADMM",
    "Stepper",
    "Unmixing",
    "baselines",
    "datasets",
    "estimate_n_endmembers",
    "fasun",
    "fcls",
    "identify",
    "library",
    "load",
    "metrics",
    "misisun",
    "save",
    "suns",
    "sweep_n_endmembers",
]
