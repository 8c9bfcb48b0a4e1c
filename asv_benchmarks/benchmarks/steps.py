"""The time of one iteration of each solver, and the array operations of one and of a call."""

from unittest import mock

import funmix_core as fx
from funmix_backends import get_backend

from ._base import Timed, grid
from ._places import DTYPES, PLACES, require
from ._scenes import PIXELS, Shape, make_scene

SOLVERS = ["accelerated", "paper"]


class Step(Timed):
    """The sixth iteration, over and over."""

    param_names, params = grid(pixels=PIXELS, place=PLACES, dtype=DTYPES, solver=SOLVERS)
    repeat = (7, 200, 1.0)

    def prepare(self, pixels, solver):
        scene, stepper = make_scene(Shape(pixels), self.dtype), fx.Stepper(solver)
        state = stepper.init(self.put(scene.image), self.put(scene.library), scene.n_endmembers)
        for _ in range(5):
            state = stepper.step(state)
        return lambda: stepper.step(state)

    def finish(self, state):
        self.backend.wait(state["stationarity"])  # the last thing that a step computes


def count_operations(call):
    """Return what PyTorch dispatches in a call, views left out: about a GPU's kernel launches."""
    from torch.utils._python_dispatch import TorchDispatchMode

    class Counter(TorchDispatchMode):
        count = 0

        @classmethod
        def _should_skip_dynamo(cls):
            return False  # nothing is compiled here, so spare the compiler's slow import

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            # _unsafe_view is a view in all but its declaration.
            self.count += not (operation.is_view or "_unsafe_view" in str(operation))
            return operation(*args, **(kwargs or {}))

    with Counter() as counter:
        call()
    return counter.count


def count_call_operations(image, library, r):
    """Return the operations of `fasun` on PyTorch, with the sizes that it would choose on CUDA."""
    import torch

    image, library = map(torch.from_numpy, (image, library))
    kind = type(get_backend("torch"))
    on_cuda = kind(None, torch.device("cuda"))  # this opens no device
    hints = {x: getattr(on_cuda, x) for x in ("block_bytes", "tile_bytes", "largest_unrolled")}
    with mock.patch.multiple(kind, **hints):
        return count_operations(lambda: fx.fasun(image, library, r))


class Operations:
    """The operations of one step."""

    param_names, params = grid(r=[6, 14], solver=SOLVERS, method=["fasun", "suns"])

    def setup(self, r, solver, method):
        self.torch = require("torch")

    def track_operations(self, r, solver, method):
        scene, stepper = make_scene(Shape(500, r=r, atoms=100)), fx.Stepper(solver)
        image, library = map(self.torch.from_numpy, (scene.image, scene.library))
        state = stepper.init(image, library, r, sparsity=0.01 if method == "suns" else None)
        return count_operations(lambda: stepper.step(state))

    track_operations.unit = "operations"


class CallOperations:
    """The operations of a whole call of `fasun`, with the sizes that it would choose on CUDA."""

    param_names, params = grid(pixels=[1_000, 10_000, 90_000], r=[4, 9])

    def setup(self, pixels, r):
        require("torch")

    def track_call_operations(self, pixels, r):
        scene = make_scene(Shape(pixels, r=r))
        return count_call_operations(scene.image, scene.library, r)

    track_call_operations.unit = "operations"
