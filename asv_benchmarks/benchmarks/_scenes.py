"""Generated problems, and the quality of an answer to them, computed in float64 on the host."""

import math
import os
from typing import NamedTuple

import numpy as np

import funmix_core as fx

SMOKE = bool(os.environ.get("FUNMIX_BENCH_SMOKE"))
PIXELS = [1_000, 3_000, 10_000, 30_000, 90_000]


class Shape(NamedTuple):
    pixels: int
    bands: int = 224
    r: int = 6
    atoms: int = 498
    kind: str = "mixed"
    purity: float = 0.85
    chosen: tuple | None = None  # the atoms to mix; by default a random draw


# The rows of the paper's timing table. The two real scenes lend only their sizes.
SHAPES = {
    "dc1": Shape(5_625, 224, 5, 240, "squares"),
    "dc2": Shape(10_000, 224, 9, 240, "fields"),
    "mixed10k": Shape(10_000, 224, 6, 498),
    "houston": Shape(13_440, 144, 4, 40),
    "cuprite": Shape(47_750, 188, 14, 498),
    "mixed90k": Shape(90_000, 224, 6, 498),
}
AS_HARD_AS_CUPRITE = Shape(4_500, 188, 14, 498, "varied")


def make_scene(shape, dtype="float32"):
    if SMOKE:
        shape = shape._replace(pixels=min(shape.pixels, 400), atoms=min(shape.atoms, 60))
    library = fx.datasets.make_library(shape.atoms, shape.bands).spectra
    if shape.kind == "varied":
        return _make_varied(library, shape.pixels, dtype)
    options = {"n_endmembers": shape.r, "atoms": shape.chosen, "dtype": dtype}
    if shape.kind == "mixed":
        return fx.datasets.make_mixed(library, pixels=shape.pixels, purity=shape.purity, **options)
    make = {"squares": fx.datasets.make_squares, "fields": fx.datasets.make_fields}[shape.kind]
    return make(library, size=math.isqrt(shape.pixels), **options)


def _make_varied(library, pixels, dtype):
    """Mix many of 48 materials in each pixel, in varying light, as in an altered rock.

    The materials are twelve whole families of similar atoms. None is quite as the library has it.
    """
    rng, atoms = np.random.default_rng(0), np.arange(48)
    waves = np.cos(np.arange(8)[:, None] * np.linspace(0, np.pi, library.shape[1]))
    materials = library[atoms] * (1 + rng.normal(0, 0.05, (len(atoms), 8)) @ waves)
    A = rng.dirichlet(np.ones(len(atoms)), pixels)
    gains = rng.normal(1, 0.1, (pixels, 1)) + rng.normal(0, 0.02, (pixels, 8)) @ waves
    image = A @ materials * gains + rng.normal(0, 0.002, gains.shape)
    return fx.datasets.SyntheticScene(image.astype(dtype), library, atoms, A)


class Ground(NamedTuple):
    image: np.ndarray
    library: np.ndarray
    classes: np.ndarray
    fractions: np.ndarray


def make_ground(pixels, dtype="float32"):
    """Mix six classes of 20 spectra each, of which the library has 15, and shade the pixels."""
    rng, c, pixels = np.random.default_rng(0), 6, min(pixels, 400) if SMOKE else pixels
    spectra = fx.datasets.make_library(20 * c, 224).spectra.astype(dtype)
    fractions = rng.dirichlet(np.full(c, 0.3), pixels)
    amounts = (fractions * rng.uniform(0.4, 1, (pixels, 1))).astype(dtype)
    image = 0.005 * rng.standard_normal((pixels, spectra.shape[1]), dtype)
    for k in range(c):
        image += amounts[:, k, None] * spectra[20 * k + rng.integers(20, size=pixels)]
    known = np.flatnonzero(np.arange(len(spectra)) % 4)  # three of each family of four
    return Ground(image, spectra[known], known // 20, fractions)


class Rocks(NamedTuple):
    image: np.ndarray
    library: np.ndarray
    classes: np.ndarray
    wavelengths: np.ndarray
    truth: np.ndarray


def make_rocks(pixels, dtype="float32"):
    """Dilute 100 minerals of three absorptions each; the library has five other samples of each."""
    rng, w, pixels = (
        np.random.default_rng(0),
        np.linspace(400, 2480, 209),
        min(pixels, 400) if SMOKE else pixels,
    )
    centres = rng.uniform(2050, 2420, (100, 1, 3, 1)) + rng.normal(0, 3, (100, 6, 3, 1))
    widths = rng.uniform(10, 35, (100, 1, 3, 1))
    depths = rng.uniform(0.05, 0.4, (100, 1, 3, 1)) * rng.uniform(0.7, 1.3, (100, 6, 3, 1))
    samples = 0.7 * np.exp(-np.sum(depths * np.exp(-0.5 * ((w - centres) / widths) ** 2), axis=2))
    truth, amount = rng.integers(100, size=pixels), rng.uniform(0.1, 0.7, (pixels, 1)).astype(dtype)
    image = amount * samples[:, 0].astype(dtype)[truth] + (1 - amount) * (0.1 + w / 1e4).astype(
        dtype
    )
    image += 0.003 * rng.standard_normal(image.shape, dtype)
    return Rocks(image, samples[:, 1:].reshape(500, -1), np.arange(500) // 5, w, truth)


def rows(array):
    return array.reshape(-1, array.shape[-1])


def misfit(image, abundances, endmembers):
    """Return ½‖image − abundances @ endmembers‖²."""
    Y, A, E = rows(image), rows(abundances), endmembers.astype(float)
    blocks = (A[i : i + 4096] @ E - Y[i : i + 4096] for i in range(0, len(Y), 4096))
    return sum(float(np.vdot(R, R)) for R in blocks) / 2


def sre(scene, abundances, weights):
    """Return the SRE of ``abundances @ weights``, without making an array of pixels × atoms."""
    truth = rows(scene.abundances)
    one_hot = np.arange(len(scene.library)) == scene.atoms[:, None]
    A, B = np.hstack([truth, -rows(abundances)]), np.vstack([one_hot.astype(float), weights])
    return 10 * math.log10(np.sum(truth**2) / np.sum((A.T @ A) * (B @ B.T)))
