"""The hot kernels, each run as the solvers run it: through the backend, so compiled on JAX."""

import importlib

import numpy as np

from ._base import Timed, grid
from ._places import DTYPES, PLACES
from ._scenes import Shape, make_scene


class _Kernel(Timed):
    """A subclass has a method named after each kernel, which gives a function and its arrays."""

    repeat = (10, 500, 0.5)

    def build(self, kernel, shape):
        # Loaded late, so that a commit without this kernel fails here alone.
        module, name = kernel.split(".")
        module = importlib.import_module(f"funmix_core.kernels.{module}")
        scene = make_scene(shape, self.dtype)
        mean = scene.image.mean(axis=0)
        Y, D, A = scene.image - mean, scene.library - mean, np.ascontiguousarray(scene.abundances.T)
        B = np.zeros((shape.r, len(D)))
        for row, atom in zip(B, scene.atoms, strict=True):  # a blend of ten, as in a real fit
            row[(atom + np.arange(10)) % len(D)] = [0.91] + [0.01] * 9
        self.Y, self.D, self.A, self.B, self.E = map(self.put, (Y, D, A, B, B @ D))
        self.xp, self.one = self.backend.xp, self.put(np.ones(()))
        with self.backend.scope(self.dtype):
            function, *arrays = getattr(self, name)(module)

        def on_backend(backend, *arrays):
            return function(backend.xp, *arrays)

        def call():
            with self.backend.scope(self.dtype):
                return self.backend.run(on_backend, *arrays)

        return call

    def finish(self, result):
        for array in result if isinstance(result, tuple) else [result]:
            self.backend.wait(array)


class OverPixels(_Kernel):
    param_names, params = grid(
        pixels=[1_000, 10_000, 90_000],
        place=PLACES,
        dtype=DTYPES,
        kernel=[
            "simplex.frame",
            "simplex.pivot",
            "simplex.residuals",
            "start.extreme_pixels",
            "admm.abundance_admm",
        ],
    )

    def prepare(self, pixels, kernel):
        return self.build(kernel, Shape(pixels))

    def frame(self, simplex):
        return simplex.frame, self.Y, self.E

    def pivot(self, simplex):
        return simplex.pivot, simplex.frame(self.xp, self.Y, self.E), self.A, self.A > 1e-3

    def residuals(self, simplex):
        return simplex.residuals, self.Y, self.E, self.A

    def extreme_pixels(self, start):
        n, r = self.Y.shape[0], self.E.shape[0]
        w = self.put(np.full(n, 1 / n))
        return lambda xp, Y, w: start.extreme_pixels(xp, Y, w, r), self.Y, w

    def abundance_admm(self, admm):
        arrays = self.Y, self.E, self.A, 50 * self.one
        return lambda xp, *arrays: admm.abundance_admm(xp, *arrays, 5), *arrays


class OverAtoms(_Kernel):
    param_names, params = grid(
        atoms=[60, 498, 2_000],
        place=PLACES,
        dtype=DTYPES,
        kernel=["hull.descend", "admm.weight_admm"],
    )

    def prepare(self, atoms, kernel):
        return self.build(kernel, Shape(1_000, atoms=atoms))

    def descend(self, hull):
        def function(xp, B, D, gradient):
            return hull.descend(xp, B, D, gradient, None, None, slots=32, pivots=4)

        return function, self.B, self.D, self.A @ (self.A.T @ self.E - self.Y) / self.Y.shape[0]

    def weight_admm(self, admm):
        B, E, A = self.B, self.E, self.A
        factor = admm.weight_map(self.xp, self.D, 2 * self.one, convex=True)
        arrays = admm.Splitting(B, B, 0 * B, E, 0 * E), self.D, factor, A @ A.T, A @ self.Y
        return lambda xp, *arrays: admm.weight_admm(xp, *arrays, None, 5), *arrays, self.one
