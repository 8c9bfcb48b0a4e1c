"""Naming and counting the materials, and the variants of FaSUn."""

from functools import partial

import numpy as np

import funmix_core as fx

from ._base import Fit, Measured, grid, tracked
from ._places import PLACES
from ._scenes import Shape, misfit, sre

SIZES = [1_000, 10_000, 90_000]


class Identify(Fit):
    """`identify` alone, after a fit."""

    param_names, params = grid(pixels=SIZES, place=PLACES)

    def prepare(self, pixels):
        arrays = self.load(Shape(pixels, r=6))
        return partial(fx.identify, *arrays, fx.fasun(*arrays, 6))


class Misisun(Fit):
    param_names, params = grid(pixels=SIZES, place=PLACES)
    shrinkage = 1e-5

    def prepare(self, pixels):
        return partial(fx.misisun, *self.load(Shape(pixels, r=6)), 6, self.shrinkage)

    def objective(self, result, A, B):
        distances = B @ self.scene.library - self.scene.image.mean(axis=0, dtype=float)
        return super().objective(result, A, B) + len(A) * self.shrinkage / 2 * np.sum(distances**2)


class Normalize(Fit):
    """`fasun` with ``normalize="brightness"``."""

    param_names, params = grid(pixels=SIZES, place=PLACES)

    def prepare(self, pixels):
        return partial(fx.fasun, *self.load(Shape(pixels, r=6)), 6, normalize="brightness")

    def assess(self, result):
        A, B = (self.backend.to_numpy(x).astype(float) for x in (result.abundances, result.weights))
        Y, D = self.scene.image, self.scene.library
        pixel_norms, atom_norms = (np.linalg.norm(x, axis=1, keepdims=True) for x in (Y, D))
        objective = misfit(Y / pixel_norms, A, B @ (D / atom_norms))
        B = B / atom_norms.T  # back to fractions of the atoms as they were mixed
        A = A / (A @ B.sum(axis=1, keepdims=True))
        return {"iterations": result.n_iter, "objective": objective, "sre": sre(self.scene, A, B)}


class Count(Measured):
    """`estimate_n_endmembers`, and by how many it misses."""

    param_names, params = grid(pixels=SIZES, place=PLACES, method=["eigenvalue", "hysime"])
    track_miscount = tracked("miscount", "endmembers")

    def prepare(self, pixels, method):
        return partial(fx.estimate_n_endmembers, self.load(Shape(pixels))[0], method=method)

    def finish(self, result):
        """The result is a Python number."""

    def assess(self, result):
        return {"miscount": abs(result - self.scene.n_endmembers)}
