"""The six methods that the paper compares with, for a fixed number of iterations.

The scene is like DC1, `size` pixels on a side. The SRE is that of a run cut short: it shows a
change in a method, and does not rank the methods.
"""

import importlib
from functools import partial

import funmix_core as fx

from ._base import Fit, Measured, grid, tracked
from ._places import PLACES, TORCH_PLACES, require
from ._scenes import SHAPES

SIZES = [25, 75]


def _baselines():
    """Loaded late, so that a commit without them fails these benchmarks alone."""
    return importlib.import_module("funmix_core.baselines")


def _shape(size):
    return SHAPES["dc1"]._replace(pixels=size * size)


class _OverAtoms(Measured):
    track_sre = tracked("sre", "dB")

    def method(self, name, size, max_iter):
        function = getattr(_baselines(), name)
        return partial(function, *self.load(_shape(size)), max_iter=max_iter)

    def assess(self, result):
        return {"sre": fx.metrics.sre(self.scene.library_abundances(), result)}


class Regression(_OverAtoms):
    param_names, params = grid(
        size=SIZES, place=PLACES, method=["sunsal", "clsunsal", "s2wsu", "mua"]
    )

    def prepare(self, size, method):
        if method == "mua":
            require("skimage")
        return self.method(method, size, max_iter=50)


class Suncnn(_OverAtoms):
    param_names, params = grid(size=SIZES, place=TORCH_PLACES)

    def prepare(self, size):
        return self.method("suncnn", size, max_iter=3)


class Sunaa(Fit):
    param_names, params = grid(size=SIZES, place=PLACES)

    def prepare(self, size):
        shape = _shape(size)
        return partial(_baselines().sunaa, *self.load(shape), shape.r, max_iter=10)
