"""One outer iteration of the paper's Algorithm 1 as printed, in float32."""

import numpy as np

from ._algorithm1 import iterates
from ._base import Timed, grid
from ._places import TORCH_PLACES
from ._scenes import PIXELS, SHAPES, Shape, make_scene, rows


class _Literal(Timed):
    repeat = (7, 200, 1.5)

    def iteration(self, shape):
        scene = make_scene(shape)
        Y, D = (self.put(np.ascontiguousarray(rows(x).T)) for x in (scene.image, scene.library))
        steps = iterates(Y, D, shape.r)
        return lambda: next(steps)[1]


class LiteralPixels(_Literal):
    param_names, params = grid(pixels=PIXELS, place=TORCH_PLACES)

    def prepare(self, pixels):
        return self.iteration(Shape(pixels))


class LiteralShapes(_Literal):
    param_names, params = grid(shape=list(SHAPES), place=TORCH_PLACES)

    def prepare(self, shape):
        return self.iteration(SHAPES[shape])
