"""PyTorch operators for a trace. The main one runs a registered function eagerly.

A function that reads values, for example to decide when to stop, cannot be traced. As an operator
it needs only a rule for the shape of its result and a rule for ``vmap``. It has no derivative.

``funmix::rowwise(name, rows, constant, width, settings)`` takes rows (..., n, p) and a constant
(..., a, b) with the same leading axes, and returns (..., n, width). For each leading index it calls
``function(backend, rows, constant, **settings)``, which must treat each row independently of the
others. The settings are written in JSON.

``funmix::constant(tensor)`` returns a copy with no derivative. It stands for ``detach``, which
``ExportedProgram.run_decompositions`` removes from a graph.
"""

from __future__ import annotations

import json
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from funmix_backends._registry import FUNCTIONS

_SCHEMA = "(str name, Tensor rows, Tensor constant, int width, str settings) -> Tensor"


def define(backend_class: Any) -> None:
    """Define the operators. The registered functions will get a backend of this class."""

    def compute(name: str, rows: Any, constant: Any, width: int, settings: str) -> Any:
        backend = backend_class(array_api_compat.torch, rows.device)
        result = _empty_result(name, rows, constant, width, settings)
        with backend.turn(), backend.scope(str(rows.dtype).removeprefix("torch.")):
            for index in np.ndindex(rows.shape[:-2]) if result.numel() else ():
                arrays = rows[index], constant[index]
                result[index] = FUNCTIONS[name](backend, *arrays, **json.loads(settings))
        return result

    def batched_copy(info: Any, axes: Any, tensor: Any) -> tuple[Any, int]:
        return torch.ops.funmix.constant(tensor), axes[0]

    _define("rowwise", _SCHEMA, compute, _empty_result, _batched)
    _define("constant", "(Tensor tensor) -> Tensor", torch.clone, torch.empty_like, batched_copy)


def _define(name: str, schema: str, compute: Any, empty_result: Any, batched: Any) -> None:
    """Define an operator whose result is a constant for automatic differentiation."""

    def without_derivative(*arguments: Any) -> Any:
        with torch._C._AutoDispatchBelowAutograd():
            return getattr(torch.ops.funmix, name)(*arguments)

    full_name = f"funmix::{name}"
    torch.library.define(full_name, schema)
    torch.library.impl(full_name, "default", compute)
    torch.library.impl(full_name, "Autograd", without_derivative)
    torch.library.register_fake(full_name, empty_result)
    torch.library.register_vmap(full_name, batched)


def _empty_result(name: str, rows: Any, constant: Any, width: int, settings: str) -> Any:
    return rows.new_empty((*rows.shape[:-1], width))


def _batched(
    info: Any, axes: Any, name: str, rows: Any, constant: Any, width: int, settings: str
) -> tuple[Any, int]:
    """Return the operator's result for a batch along the `axes` of its arguments, and its axis."""
    _, rows_axis, constant_axis, _, _ = axes
    if constant_axis is None:
        # With one constant, the whole batch is just more rows, and is solved in one call.
        rows = rows.movedim(rows_axis, -3)
        result = torch.ops.funmix.rowwise(name, rows.flatten(-3, -2), constant, width, settings)
        return result.unflatten(-2, rows.shape[-3:-1]), rows.ndim - 3
    constant = constant.movedim(constant_axis, 0)
    if rows_axis is None:
        rows = rows.expand(info.batch_size, *rows.shape)
    else:
        rows = rows.movedim(rows_axis, 0)
    return torch.ops.funmix.rowwise(name, rows, constant, width, settings), 0
