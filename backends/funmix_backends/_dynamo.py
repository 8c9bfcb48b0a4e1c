"""Decorators that keep Dynamo, the front end of ``torch.compile``, out of a function's body.

Dynamo interprets Python bytecode and turns calls of NumPy into calls of PyTorch. It fails on code
that uses NumPy for its bookkeeping, such as checks of dtypes. A decorated function is instead
either run outside the graph, or recorded in it as one call. Nothing here imports PyTorch.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from funmix_backends._registry import register

P = ParamSpec("P")
T = TypeVar("T")


def outside_graph(function: Callable[P, T]) -> Callable[P, T]:
    """Make ``torch.compile`` break its graph at `function`, and run it as it is."""
    disabled: list[Callable[P, T]] = []

    @functools.wraps(function)
    def wrapper(*arguments: P.args, **keywords: P.kwargs) -> T:
        # Dynamo may skip this frame and still enter the ones below it. So it is switched off
        # whenever it is loaded, and not only while it is seen to be at work.
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **keywords)
        if not disabled:
            disabled.append(sys.modules["torch"].compiler.disable(function))
        return disabled[0](*arguments, **keywords)

    return wrapper


def inside_graph(function: Callable[..., T]) -> Callable[..., T]:
    """Make ``torch.compile`` record ``function(*arrays, **settings)`` as one call.

    The later stages of the compiler run the function as ordinary Python on traced tensors, and so
    see all its operations. The settings must be constants. If none of the arrays is a tensor, or
    one cannot become a tensor, the function runs outside the graph.
    """
    name = register(function).__name__
    eager = outside_graph(function)

    @functools.wraps(function)
    def wrapper(*arrays: Any, **settings: Any) -> T:
        torch = sys.modules.get("torch")
        if not (torch and torch.compiler.is_dynamo_compiling() and _fit_a_graph(torch, arrays)):
            return eager(*arrays, **settings)
        from funmix_backends._torch_graph import call_by_name

        tensors = [_as_tensor(torch, x) for x in arrays]
        return call_by_name(name, *tensors, **settings)

    return wrapper


def _fit_a_graph(torch: Any, arrays: tuple[Any, ...]) -> bool:
    """Tell whether one of the arrays is a tensor, and the others are plain arrays or None."""
    others = [x for x in arrays if not isinstance(x, torch.Tensor)]
    plain = all(x is None or type(x) in (np.ndarray, list, tuple) for x in others)
    return plain and len(others) < len(arrays)


def _as_tensor(torch: Any, array: Any) -> Any:
    if array is None or isinstance(array, torch.Tensor):
        return array
    return torch.as_tensor(np.asarray(array))
