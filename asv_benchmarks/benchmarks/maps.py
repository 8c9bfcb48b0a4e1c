"""The fractions of classes from `cover`, the names from `minerals`, and `smooth`."""

import timeit
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import funmix_core as fx

from ._base import Measured, Timed, grid, tracked
from ._places import PLACES
from ._scenes import PIXELS, SHAPES, SMOKE, make_ground, make_rocks, sre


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


class CoverJobs(Cover):
    """`cover` with few bands, with a tenth of the pixels, and with a large library."""

    param_names, params = grid(job=["10 bands", "masked", "3000 atoms"], place=PLACES)

    def prepare(self, job):
        pixels, rng = 10_000 if job == "3000 atoms" else 200_000, np.random.default_rng(0)
        image, library, classes, self.truth = make_ground(pixels, self.dtype)
        self.used = np.ones(len(image), bool)
        if job == "10 bands":
            image, library = (np.ascontiguousarray(x[:, ::23]) for x in (image, library))
        elif job == "masked":
            self.used = np.arange(len(image)) // 50 % 10 == 0
        else:
            atoms = np.arange(3000) % len(library)
            waves = np.cos(np.outer(np.arange(4), np.linspace(0, 3, library.shape[1])))
            library = library[atoms] * (1 + rng.normal(0, 0.05, (3000, 4)) @ waves)
            classes = classes[atoms]
        return partial(fx.cover, self.put(image), self.put(library), classes, valid=self.used)

    def assess(self, result):
        errors = self.backend.to_numpy(result.fractions) - self.truth
        return {"error": np.mean(np.abs(errors[self.used]))}


class Minerals(Measured):
    param_names, params = grid(pixels=[*PIXELS, 200_000], place=PLACES)
    track_error = tracked("error", "fraction")

    def prepare(self, pixels):
        image, library, classes, wavelengths, self.truth = make_rocks(pixels, self.dtype)
        return partial(fx.minerals, self.put(image), self.put(library), classes, wavelengths)

    def finish(self, result):
        for array in (result.best, result.depth, result.fit):
            self.backend.wait(array)

    def assess(self, result):
        return {"error": np.mean(self.backend.to_numpy(result.best)[:, 0] != self.truth)}


class Threads(Timed):
    """The time on two of NumPy's threads over that on one."""

    param_names, params = grid(method=["cover", "minerals", "fcls"])
    track_time_ratio = tracked("time_ratio", "ratio")

    def prepare(self, method):
        if method == "minerals":
            return partial(fx.minerals, *make_rocks(90_000)[:4])
        image, library, classes, _ = make_ground(90_000)
        arguments = (library, classes) if method == "cover" else (library[::15],)
        return partial(getattr(fx, method), image, *arguments)

    def assess(self, result):
        def seconds(threads):
            with threadpool_limits(threads):
                return min(timeit.repeat(self.call, number=1, repeat=1 if SMOKE else 5))

        return {"time_ratio": seconds(2) / seconds(1)}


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
