"""A result's repr says what it holds in a line or two, and prints none of its arrays."""

import numpy as np

import funmix_core as fx
from funmix_backends import get_backend
from tests import rocks


def test_results_are_short_and_telling():
    library = rocks.library()
    pixels, truth = rocks.rocks(60, among=2)
    fit = fx.fasun(pixels, library, 2)
    identified = fx.identify(pixels, library, fit)
    cover = fx.cover(pixels, library, rocks.NAMES, plots=(pixels[:20], np.eye(6)[truth[:20]]))
    for result, part in (
        (fit, "Unmixing(abundances=(60, 2), weights=(2, 6)"),
        (fit.history[-1], f"Check(iteration={fit.history[-1].iteration}"),
        (identified, f"Identification(atoms={identified.atoms}"),
        (cover, "classes=['alunite', 'calcite'"),
        (cover.validation, "Validation(plots=20"),
        (fx.minerals(pixels, library, rocks.NAMES, rocks.W), "found=['alunite', 'calcite'"),
        (get_backend("numpy"), "NumPyBackend(numpy, device=cpu)"),
    ):
        assert part in repr(result)
        assert len(repr(result)) < 300
        assert "array(" not in repr(result)
