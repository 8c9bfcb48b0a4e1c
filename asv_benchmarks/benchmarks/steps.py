"""One outer iteration of each solver, on all pixels: its time, and its array operations."""

import funmix_core as fx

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


class Operations:
    """What PyTorch dispatches in a step, views left out: about a GPU's kernel launches."""

    param_names, params = grid(r=[6, 14], solver=SOLVERS, method=["fasun", "suns"])

    def setup(self, r, solver, method):
        self.torch = require("torch")

    def track_operations(self, r, solver, method):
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

        scene, stepper = make_scene(Shape(500, r=r, atoms=100)), fx.Stepper(solver)
        image, library = map(self.torch.from_numpy, (scene.image, scene.library))
        state = stepper.init(image, library, r, sparsity=0.01 if method == "suns" else None)
        with Counter() as counter:
            stepper.step(state)
        return counter.count

    track_operations.unit = "operations"
