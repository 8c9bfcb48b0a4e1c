"""Abundances for known endmembers: `fcls`, and SPAMS on the same problems."""

from functools import partial

import numpy as np

import funmix_core as fx

from ._base import Measured, Timed, grid, tracked
from ._places import DTYPES, PLACES, require
from ._scenes import PIXELS, Shape, make_scene, misfit

ENDMEMBERS = [4, 6, 14]


class Fcls(Measured):
    param_names, params = grid(pixels=PIXELS, place=PLACES, dtype=DTYPES, r=ENDMEMBERS)
    track_objective = tracked("objective", "objective")

    def prepare(self, pixels, r):
        self.scene = make_scene(Shape(pixels, r=r), self.dtype)
        self.E = self.scene.library[self.scene.atoms]
        return partial(fx.fcls, self.put(self.scene.image), self.put(self.E))

    def assess(self, result):
        return {"objective": misfit(self.scene.image, self.backend.to_numpy(result), self.E)}


class Spams(Timed):
    """The active-set solver of SPAMS, from and to the dense arrays that `fcls` works with."""

    param_names, params = grid(pixels=PIXELS, r=ENDMEMBERS)
    track_objective = tracked("objective", "objective")

    def prepare(self, pixels, r):
        spams = require("spams")
        self.scene = make_scene(Shape(pixels, r=r), "float64")
        self.E = np.ascontiguousarray(self.scene.library[self.scene.atoms])
        # The transposes are in Fortran order, so SPAMS gets its layout with no copy.
        return lambda: spams.decompSimplex(self.scene.image.T, self.E.T).toarray().T

    def assess(self, result):
        return {"objective": misfit(self.scene.image, result, self.E)}
