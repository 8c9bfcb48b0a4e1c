"""The fractions of classes from `cover`, and abundances after `smooth`."""

from functools import partial

import numpy as np

import funmix_core as fx

from ._base import Measured, grid, tracked
from ._places import PLACES
from ._scenes import PIXELS, SHAPES, make_ground, sre


class Cover(Measured):
    param_names, params = grid(pixels=PIXELS, place=PLACES)
    track_error = tracked("error", "fraction")

    def prepare(self, pixels):
        image, library, classes, self.truth = make_ground(pixels, self.dtype)
        return partial(fx.cover, self.put(image), self.put(library), classes)

    def finish(self, result):
        for array in (result.fractions, result.uncertainty, result.brightness, result.rmse):
            self.backend.wait(array)

    def assess(self, result):
        return {"error": np.mean(np.abs(self.backend.to_numpy(result.fractions) - self.truth))}


class Smooth(Measured):
    """`smooth` alone, after `fasun` and `identify`, on a square scene like DC2."""

    param_names, params = grid(pixels=[50**2, 100**2, 300**2], place=PLACES)
    track_sre = tracked("sre", "dB")

    def prepare(self, pixels):
        shape = SHAPES["dc2"]._replace(pixels=pixels)
        image, library = self.load(shape)
        named = fx.identify(image, library, fx.fasun(image, library, shape.r))
        return partial(fx.smooth, image, named)

    def finish(self, result):
        for array in (result.abundances, result.rmse):
            self.backend.wait(array)

    def assess(self, result):
        A, B = (self.backend.to_numpy(x).astype(float) for x in (result.abundances, result.weights))
        return {"sre": sre(self.scene, A, B)}
