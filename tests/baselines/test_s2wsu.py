import numpy as np
from numpy.testing import assert_allclose

import funmix_core as fx
from funmix_core import baselines
from funmix_core.baselines._steps import reweighted
from funmix_core.metrics import sre
from tests.baselines.cases import IMAGE, LIBRARY


def test_weights_follow_their_definition_at_edges_and_gaps():
    present = np.ones((4, 5))
    present[1, 2] = present[3, 0] = 0
    X = np.random.default_rng(0).random((4, 5, 3)) * present[..., None]
    found = reweighted.weights(np, X.reshape(20, 3), present[..., None]).reshape(X.shape)
    places = np.argwhere(present)
    for place in places:
        near = places[np.abs(places - place).max(axis=1) == 1]
        mean = np.average(X[*near.T], axis=0, weights=1 / np.linalg.norm(near - place, axis=1))
        assert_allclose(found[*place], 1 / np.linalg.norm(X, axis=(0, 1)) / (0.01 + mean))


def test_reweighting_beats_plain_l1_and_drops_atoms():
    library = fx.datasets.make_library(40, 50).spectra
    scene = fx.datasets.make_fields(library, size=20, n_endmembers=4)
    X, truth = baselines.s2wsu(scene.image, library), scene.library_abundances()
    plain = max(sre(truth, baselines.sunsal(scene.image, library, s)) for s in (1e-4, 1e-3, 1e-2))
    assert sre(truth, X) > plain + 3
    assert X.min() == 0
    assert np.flatnonzero(X.max(axis=(0, 1)) > 0.1).tolist() == scene.atoms.tolist()


def test_a_border_that_is_left_out_is_like_no_border():
    framed = np.pad(IMAGE, ((1, 2), (3, 0), (0, 0)), constant_values=np.nan)
    assert_allclose(
        baselines.s2wsu(framed, LIBRARY)[1:-2, 3:], baselines.s2wsu(IMAGE, LIBRARY), atol=1e-9
    )


def test_it_takes_sixty_reweightings_unless_given_a_tolerance():
    every, fewer = [], []
    baselines.s2wsu(IMAGE, LIBRARY, callback=every.append)
    baselines.s2wsu(IMAGE, LIBRARY, tol=1e-3, callback=fewer.append)
    assert fewer[-1].iteration < every[-1].iteration == 60
