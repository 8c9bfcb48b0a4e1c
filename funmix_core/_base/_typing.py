"""Names for the types that every array library spells differently."""

from typing import Any, TypeAlias

Array: TypeAlias = Any
"""An array of any library that follows the array API standard."""

Namespace: TypeAlias = Any
"""The array API namespace of such a library."""
