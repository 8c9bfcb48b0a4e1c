"""Hyperspectral unmixing with a spectral library, on NumPy, PyTorch, JAX and CuPy."""

import sys as _sys

from funmix_backends import BackendUnavailableError
from funmix_core import baselines, datasets, library, metrics
from funmix_core._api._counting import estimate_n_endmembers, sweep_n_endmembers
from funmix_core._api._cover import cover
from funmix_core._api._fasun import fasun, misisun, suns
from funmix_core._api._fcls import fcls
from funmix_core._api._identify import identify
from funmix_core._api._minerals import minerals, name_endmembers
from funmix_core._api._smooth import smooth
from funmix_core._api._stepper import Stepper
from funmix_core._base._messages import ConvergenceWarning, DataWarning
from funmix_core._results._cover import Cover, Validation
from funmix_core._results._minerals import Minerals
from funmix_core._results._storage import load, save
from funmix_core._results._unmixing import Candidate, Identification, Unmixing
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
    "Cover",
    "DataWarning",
    "Identification",
    "Minerals",
    "PaperADMM",
    "Stepper",
    "Unmixing",
    "Validation",
    "baselines",
    "cover",
    "datasets",
    "estimate_n_endmembers",
    "fasun",
    "fcls",
    "identify",
    "library",
    "load",
    "metrics",
    "minerals",
    "misisun",
    "name_endmembers",
    "save",
    "smooth",
    "suns",
    "sweep_n_endmembers",
]

# Pickles name the module in which a class or function lay. These modules have moved since a
# release, and every public name that they held is an attribute of this package.
_MOVED = "_counting _fcls _identify _methods _result _stepper _storage _warnings"
_sys.modules.update({f"{__name__}.{old}": _sys.modules[__name__] for old in _MOVED.split()})
