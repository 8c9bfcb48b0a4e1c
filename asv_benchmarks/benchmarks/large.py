"""FaSUn on large scenes, in memory and through Dask."""

from dataclasses import replace
from functools import partial

import funmix_core as fx

from ._base import Fit, grid
from ._places import PLACES, open_place, require
from ._scenes import Shape, make_scene

LARGE = [90_000, 300_000, 900_000]


class InMemory(Fit):
    param_names, params = grid(pixels=LARGE, place=PLACES)

    def prepare(self, pixels):
        return partial(fx.fasun, *self.load(Shape(pixels, r=6)), 6)


class Dask(Fit):
    """The fit and both lazy maps, on the threaded scheduler, in chunks of 30,000 pixels."""

    param_names, params = grid(pixels=LARGE, place=PLACES)

    def prepare(self, pixels):
        da = require("dask.array")
        self.scene = make_scene(Shape(pixels, r=6))
        image = da.from_array(self.scene.image, chunks=(30_000, -1), name=False)
        backend, device = self.place.split("-")

        def call():
            result = fx.fasun(image, self.scene.library, 6, backend=backend, device=device)
            abundances, rmse = da.compute(result.abundances, result.rmse)
            return replace(result, abundances=abundances, rmse=rmse)

        return call

    def finish(self, result):
        """Computing the maps has waited already."""

    def assess(self, result):
        self.backend = open_place("numpy-cpu")  # where Dask's results are
        return super().assess(result)
