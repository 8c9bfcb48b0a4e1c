"""What every benchmark shares: a warm-up, a wait for the device, and the tracked figures."""

import hashlib
import inspect
import json
import math
import os
import time
import warnings
from abc import ABC, abstractmethod
from pathlib import Path

import funmix_core as fx

from ._memory import device_peak, host_peak
from ._places import Absent, open_place
from ._scenes import SMOKE, make_scene, misfit, sre


def grid(**axes):
    """Return asv's `param_names` and `params`."""
    return list(axes), list(axes.values())


def tracked(figure, unit):
    """Return an asv benchmark that reports one of a case's figures."""

    def track(self, *values):
        return self.figures[figure]

    track.unit = unit
    return track


class Timed(ABC):
    """One call, over a grid that may have the axes `place` and `dtype` among others.

    asv starts a process for each figure, `time_call` first. To spare the others the work and the
    compilation, the first leaves all figures in the folder FUNMIX_BENCH_SCRATCH, if that is set.
    """

    rounds, number, warmup_time = 1, 1, 0
    repeat = (3, 50, 1.0)  # least and most samples, and the seconds after which to stop
    place, dtype = "numpy-cpu", "float32"
    figures = None

    @abstractmethod
    def prepare(self, **axes):
        """Return a function without arguments: the call to measure."""

    def assess(self, result):
        """Return the figures that tell how good the call's result is."""
        return {}

    def finish(self, result):
        """Wait until the result is computed."""
        self.backend.wait(result)

    def put(self, array):
        """Place an input on the device, outside the measurement."""
        array = self.backend.from_numpy(array.astype(self.dtype, copy=False))
        self.backend.wait(array)
        return array

    @property
    def version(self):
        """asv drops the old results of a benchmark when this changes."""
        return hashlib.sha256(inspect.getsource(type(self)).encode()).hexdigest()

    def setup(self, *values):
        if self.figures is not None:  # asv calls this before each sample
            return
        folder = os.environ.get("FUNMIX_BENCH_SCRATCH")
        record = folder and Path(folder, "-".join(map(str, (type(self).__name__, *values))))
        if record and record.exists():
            self.figures = json.loads(record.read_text())
            return
        try:
            self.figures = self._warm_up(dict(zip(self.param_names, values, strict=True)))
        except Absent:
            raise
        except NotImplementedError as error:  # asv would take it for a skip
            raise RuntimeError("the call under test is not implemented") from error
        if record:
            record.write_text(json.dumps(self.figures))

    def _warm_up(self, axes):
        warnings.simplefilter("ignore", fx.ConvergenceWarning)  # some cases fix the iterations
        self.place, self.dtype = axes.pop("place", self.place), axes.pop("dtype", self.dtype)
        self.backend = open_place(self.place, self.dtype)
        self.call = self.prepare(**axes)
        cold = math.nan if SMOKE else self._lap()[0]
        with host_peak() as host, device_peak(self.place, self.backend) as device:
            warm, result = self._lap()
            figures = {"host_memory": host(), "device_memory": device()}
        compiles = self.backend.name == "jax" and not SMOKE
        figures["compile_time"] = max(cold - warm, 0) if compiles else math.nan
        return figures | self.assess(result)

    def _lap(self):
        start = time.perf_counter()
        result = self.call()
        self.finish(result)
        return time.perf_counter() - start, result

    def time_call(self, *values):
        self.finish(self.call())


class Measured(Timed):
    """A call with its memory and compile time."""

    track_host_memory = tracked("host_memory", "bytes")
    track_device_memory = tracked("device_memory", "bytes")
    track_compile_time = tracked("compile_time", "seconds")

    def load(self, shape):
        """Generate `scene`, and return its image and library on the device."""
        self.scene = make_scene(shape, self.dtype)
        return self.put(self.scene.image), self.put(self.scene.library)


class Fit(Measured):
    """A call that returns an `Unmixing`."""

    track_iterations = tracked("iterations", "iterations")
    track_objective = tracked("objective", "objective")
    track_sre = tracked("sre", "dB")

    def finish(self, result):
        for array in (result.abundances, result.rmse, result.weights, result.endmembers):
            self.backend.wait(array)

    def objective(self, result, A, B):
        """Recompute the objective, so that a solver cannot flatter itself."""
        return misfit(self.scene.image, A, B @ self.scene.library)

    def assess(self, result):
        A, B = (self.backend.to_numpy(x).astype(float) for x in (result.abundances, result.weights))
        return {
            "iterations": result.n_iter,
            "objective": self.objective(result, A, B),
            "sre": sre(self.scene, A, B),
        }
