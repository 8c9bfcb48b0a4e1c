"""One small scene for all the tests, so that JAX compiles few shapes."""

import functools

import funmix_core as fx
from funmix_core import baselines

LIBRARY = fx.datasets.make_library(16, 24).spectra
SCENE = fx.datasets.make_fields(LIBRARY, size=12, atoms=[1, 6, 13])
IMAGE = SCENE.image[:, :9]  # not square, so that swapped axes show
TRUTH = SCENE.library_abundances()[:, :9]
PIXELS = IMAGE.reshape(-1, 24)

REGRESSIONS = {
    "sunsal": baselines.sunsal,
    "sunsal-sum": functools.partial(baselines.sunsal, sum_to_one=True),
    "clsunsal": baselines.clsunsal,
    "s2wsu": baselines.s2wsu,
    "mua": functools.partial(baselines.mua, n_superpixels=9),
}
