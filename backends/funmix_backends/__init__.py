"""What the array API standard leaves open, for each array library.

A backend finds devices, moves arrays, waits, compiles and loops. Array functions come from its
namespace, ``backend.xp``, and are never wrapped.
"""

from funmix_backends._base import Backend, BackendUnavailableError
from funmix_backends._dispatch import backend_names, backend_of, get_backend, move

__all__ = [
    "Backend",
    "BackendUnavailableError",
    "backend_names",
    "backend_of",
    "get_backend",
    "move",
]
