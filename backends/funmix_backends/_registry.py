"""The functions that a PyTorch graph may call. A graph cannot hold a function, only its name."""

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

FUNCTIONS: dict[str, Callable[..., Any]] = {}


def register(function: Function) -> Function:
    """Let graphs call `function`. Exported programs store its name, so that must not change."""
    FUNCTIONS[function.__name__] = function
    return function
