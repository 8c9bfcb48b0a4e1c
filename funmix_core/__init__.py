"""Hyperspectral unmixing with a spectral library, on NumPy, PyTorch, JAX and CuPy."""

from funmix_backends import BackendUnavailableError
from funmix_core import _legacy, baselines, datasets, library, metrics
from funmix_core._base._messages import ConvergenceWarning, DataWarning
from funmix_core._call._storage import load, save
from funmix_core._cover._api import cover
from funmix_core._cover._result import Cover, Validation
from funmix_core._fasun._api import fasun, misisun, suns
from funmix_core._fasun._identify._api import identify
from funmix_core._fasun._n_endmembers import estimate_n_endmembers, sweep_n_endmembers
from funmix_core._fasun._name_endmembers import name_endmembers
from funmix_core._fasun._result import Candidate, Identification, Unmixing
from funmix_core._fasun._smooth._api import smooth
from funmix_core._fasun._stepper import Stepper
from funmix_core._fcls._api import fcls
from funmix_core._minerals._api import minerals
from funmix_core._minerals._result import Minerals
from funmix_core.solvers.accelerated import Accelerated
from funmix_core.solvers.driver import Check
from funmix_core.solvers.paper import PaperADMM

__version__ = "0.2.0"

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

_legacy.register_moved_modules(__name__)
