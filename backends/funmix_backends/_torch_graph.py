"""The one call that Dynamo records for a function that is decorated with `inside_graph`.

Importing this module loads Dynamo, which takes seconds. So it is imported only by code that Dynamo
is already reading.
"""

from typing import Any

import torch

from funmix_backends._registry import FUNCTIONS


@torch.compiler.allow_in_graph
def call_by_name(name: str, *tensors: Any, **settings: Any) -> Any:
    """Call a registered function."""
    return FUNCTIONS[name](*tensors, **{key: _constant(x) for key, x in settings.items()})


def _constant(setting: Any) -> Any:
    """Fix a number that the compiler has made symbolic. It compiles again for another value."""
    if isinstance(setting, torch.SymInt):
        return int(setting)
    return float(setting) if isinstance(setting, torch.SymFloat) else setting
