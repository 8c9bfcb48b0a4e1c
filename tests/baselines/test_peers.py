"""Accuracy on DC1 against the figures of HySUPP and of SUnAA's authors."""

import json

import numpy as np
import pytest

from funmix_core import baselines
from funmix_core.metrics import sre


@pytest.mark.parametrize("method", ["sunsal", "clsunsal", "s2wsu", "mua", "sunaa"])
@pytest.mark.slow
def test_dc1(shared_scenes, method):
    targets = json.loads((shared_scenes.DATA.parents[1] / "targets.json").read_text())
    scene = shared_scenes.load("dc1")
    image = scene.image.reshape(75, 75, -1).astype("float32")
    settings = {
        "sunsal": {"sparsity": 0.1, "tol": 1e-6},
        "clsunsal": {"sparsity": 0.1, "tol": 1e-6},
        "s2wsu": {"sparsity": 0.005},
        "mua": {"sparsity": 0.05, "coarse_sparsity": 0.007, "pull": 10 * np.mean(scene.image**2)},
        "sunaa": {"n_endmembers": 5},
    }
    if method == "mua":
        pytest.importorskip("skimage")
    found = getattr(baselines, method)(image, scene.library, **settings[method])
    found = found.library_abundances() if method == "sunaa" else found
    truth = scene.abundances @ np.eye(240)[scene.atoms]
    assert sre(truth, found.reshape(truth.shape)) > targets["peer_sre"]["dc1"][method] - 0.5
